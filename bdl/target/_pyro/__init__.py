"""A Pyro program as a target.

`program` runs the model and lists its `sites`. It reads the data through `arguments`, chooses the
rows of `plates`, and holds the `params`. `survey` makes the first runs, which find out what kind of
program it is. `summation` sums out discrete sites by `elimination`, and `target` joins the parts.
"""

from bdl.target._pyro.target import PyroTarget

__all__ = ["PyroTarget"]
