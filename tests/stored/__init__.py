"""One small file of each format version. Never rewrite one: add a folder for a new version.

`python -m tests.stored FOLDER` writes the current formats into a new folder. `v2` holds the formats
that have changed since `v1`, and `pickled` holds whole objects that a release has pickled.
"""
