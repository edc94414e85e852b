"""Read compiled Python code: its instructions, its signature, and the names that it loads.

`digests` follows those names to the values that a function depends on. `canonical_code` rewrites the instructions
so that the layout of the source does not affect them. The instructions are described in the documentation of `dis`,
and they differ between minor versions of Python.
"""

import dis
import inspect
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Protocol

NameChain = tuple[str, ...]
"""A name and the attributes that are taken from it in a row: `np.linalg.norm` is ("np", "linalg", "norm")."""
Listing = list[tuple[object, ...]]
"""A code object as rows to be digested. The rows must be plain tuples: a NamedTuple would get another digest."""

CLASS_CELL_LOAD = "LOAD_FROM_DICT_OR_DEREF"
"""The instruction with which a class body reads a variable of a closure, since Python 3.12."""
_CELL_LOADS = ("LOAD_DEREF", "LOAD_CLASSDEREF", CLASS_CELL_LOAD)
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_PADDING = ("NOP", "EXTENDED_ARG")
"""These have no effect of their own: `dis` includes an EXTENDED_ARG in the argument of the next instruction."""
_STARRED_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


class ExceptionEntry(Protocol):
    """An exception raised at an offset from `start` up to, but not including, `end` jumps to the offset `target`."""

    start: int
    end: int
    target: int


def instructions(code: CodeType) -> list[dis.Instruction]:
    """Return the instructions of a code object, without the padding."""
    return [instruction for instruction in dis.get_instructions(code) if instruction.opname not in _PADDING]


def exception_table(code: CodeType) -> list[ExceptionEntry]:
    return dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]


def constant(code: CodeType, instruction: dis.Instruction) -> object:
    """Return the constant that an instruction in `dis.hasconst` refers to."""
    return code.co_consts[instruction.arg or 0]


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and those of all the functions and classes that it defines, at any depth."""
    yield code
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from nested(value)


def _name_chain(listing: list[dis.Instruction], start: int) -> NameChain:
    """Return the name that `listing[start]` loads, with the attributes that the next instructions take from it."""
    end = start + 1
    while listing[end].opname in _ATTRIBUTE_LOADS:
        end += 1
    return tuple(instruction.argval for instruction in listing[start:end])


def loaded_names(function: FunctionType, ignored_opname: str = "") -> set[NameChain]:
    """Return each global or closure variable that a function, or any code nested in it, loads.

    Loads by the instruction `ignored_opname` are left out.
    """
    closure_names = function.__code__.co_freevars
    chains = set()
    for code in nested(function.__code__):
        listing = instructions(code)
        for position, instruction in enumerate(listing):
            if instruction.opname == ignored_opname:
                continue
            loads_global = instruction.opname in _GLOBAL_LOADS
            loads_from_closure = instruction.opname in _CELL_LOADS and instruction.argval in closure_names
            if loads_global or loads_from_closure:
                chains.add(_name_chain(listing, position))
    return chains


def signature(code: CodeType) -> tuple[tuple[str, ...], int, int]:
    """Return the first row of a `Listing`.

    It holds the parameters' names, how many of them are positional, and the flags that mark *args and **kwargs.
    """
    starred_flags = code.co_flags & _STARRED_FLAGS
    parameter_count = code.co_argcount + code.co_kwonlyargcount + starred_flags.bit_count()
    return code.co_varnames[:parameter_count], code.co_argcount, starred_flags
