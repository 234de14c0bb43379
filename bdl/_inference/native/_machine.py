"""Turns LLVM's text into machine code in memory. It needs no C compiler, and writes no file."""

import ctypes
import functools
import re
import sys
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._inference.native._code import Unsupported

ALIGNMENT = 32  # bytes, one vector
_LOCK = threading.Lock()


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        binding.check_jit_execution()
    except OSError as error:
        raise Unsupported("code on this system, which forbids executable memory") from error
    return binding


def _link_c_functions(text: str) -> None:
    """LLVM would end the process at a function that it cannot find, so find them all first."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in set(re.findall(r"@bdl\.(\w+)", text)):
        if (function := getattr(library, name, None)) is None:
            raise Unsupported(f"{name}, which the C library lacks")
        _llvm().add_symbol(f"bdl.{name}", ctypes.cast(function, ctypes.c_void_p).value)


@functools.lru_cache(maxsize=32)
def _engine(text: str) -> Any:
    """The text holds no data, so a model that is fitted to several data sets is compiled once."""
    llvm = _llvm()
    _link_c_functions(text)
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False  # it doubles the time to compile, and gains little
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


class Executable:
    """A compiled program. It runs without the interpreter's lock, in any number of threads."""

    def __init__(
        self, text: str, constants: bytes, scratch_size: int, dtypes: Sequence[torch.dtype]
    ) -> None:
        with _LOCK:
            self._engine = _engine(text)
            address = self._engine.get_function_address("run")
        self._run = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * (2 + len(dtypes)))(
            address
        )
        # Cloned, because torch aligns its own memory.
        self._constants = torch.frombuffer(bytearray(constants or b"\0"), dtype=torch.uint8).clone()
        self._scratch_size, self._dtypes = scratch_size, list(dtypes)
        self._of_thread = threading.local()

    def __call__(self, *arguments: Tensor) -> bool:
        """Whether the program ran to its end. The caller answers for the tensors' sizes."""
        for argument, dtype in zip(arguments, self._dtypes, strict=True):
            if argument.dtype is not dtype or not argument.is_cpu or not argument.is_contiguous():
                raise TypeError(f"compiled code needs contiguous CPU tensors of {self._dtypes}")
        if not hasattr(self._of_thread, "scratch"):
            self._of_thread.scratch = self._constants.new_empty(self._scratch_size)
        memory = self._of_thread.scratch, self._constants, *arguments
        return bool(self._run(*(part.data_ptr() for part in memory)))
