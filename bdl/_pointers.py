"""Raw pointers for numba, which unlike its arrays cost nothing to make, pass or index."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def pointer_to(typing_context: Any, address: Any, number_class: Any) -> Any:
    pointer = types.CPointer(number_class.instance_type)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(pointer))

    return pointer(address, number_class), generate


@intrinsic
def advance(typing_context: Any, pointer: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.intp), generate


@intrinsic
def read_record(typing_context: Any, pointer: Any, index: Any, record_class: Any) -> Any:
    """The element at an index of an array of named tuples."""
    named = record_class.instance_class
    record = types.NamedUniTuple(pointer.dtype, len(named._fields), named)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        records = builder.bitcast(args[0], context.get_value_type(record).as_pointer())
        return builder.load(cgutils.gep(builder, records, args[1]))

    return record(pointer, types.intp, record_class), generate


@intrinsic
def claim(typing_context: Any, counters: Any, index: Any) -> Any:
    """A counter's value, which no other thread gets, since it is raised in the same instant."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = builder.gep(args[0], [args[1]])
        return builder.atomic_rmw("add", counter, args[1].type(1), "monotonic")

    return counters.dtype(counters, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Ask for the cache line at an address. That is only a hint, so any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, flag = context.get_value_type(types.voidptr), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, locality, of_data = flag(0), flag(2), flag(1)
        builder.call(hint, [builder.inttoptr(args[0], pointer), to_read, locality, of_data])
        return context.get_dummy_value()

    return types.none(address), generate
