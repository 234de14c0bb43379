"""Time and memory, as ratios from one run, and against other libraries."""
