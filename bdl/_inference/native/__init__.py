"""Compiles traced torch functions to machine code for the CPU, through LLVM.

A small model spends nearly all its time in calling torch, and next to none on arithmetic. Here a
`Program` is written from traces (`apply`), loops (`repeat`) and copies (`assign`), and compiled in
a fraction of a second. Whatever cannot be compiled raises `Unsupported`.
"""

from bdl._inference.native._arrays import Array
from bdl._inference.native._code import Unsupported
from bdl._inference.native._estimate import estimate
from bdl._inference.native._lowering import apply
from bdl._inference.native._program import Program
from bdl._inference.native._rows import RowByRow

__all__ = ["Array", "Program", "RowByRow", "Unsupported", "apply", "estimate"]
