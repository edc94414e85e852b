"""Edition 1 of the digests, which stores of format 1 hold. What it computes must not change, flaws included.

`definitions` uses it to decide whether such a store's results still match a study. The first time that they do, the
stored digests are replaced by those of the current edition.

Unlike `digests.Digester`, this edition is recursive. The digest of a simple value is a hash of its bytes, and that of
a compound value is a hash of the digests of its components.
"""

import dataclasses
import dis
import functools
import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from bench.changes import bytecode, sources
from bench.changes.content_digests import short_hash
from bench.changes.fingerprint import problem_parts
from bench.changes.introspection import Components, significant_fields
from bench.changes.parts import Parts
from bench.methods.base import Method
from bench.ownership import is_own, is_own_module
from bench.problems.problem import Problem

_Ancestors = tuple[int, ...]
"""The ids of the objects through which a value was reached, outermost first. Meeting one again is a cycle."""

_MAX_DEPTH = 100
"""A value with more ancestors than this is treated as a cycle, which bounds the recursion."""
_CLASS_BOOKKEEPING = (
    "__dict__",
    "__weakref__",
    "__doc__",
    "__module__",
    "__firstlineno__",
    "__static_attributes__",
    "_abc_impl",
)
"""Members that Python adds to a class, and that do not count."""
_WRAPPED_FUNCTION_ATTRIBUTES = ("py_func", "pyfunc", "__wrapped__")
"""Where the wrappers of Numba, of NumPy and of functools keep the function that they wrap."""


def format_1_fingerprint(item: Problem | Method) -> Parts:
    """Return the definition that a store of format 1 would hold for a user's problem or method.

    This imports the user's modules that the functions would import when called.
    """
    with sources.no_bytecode_files():
        if isinstance(item, Method):
            return {"code": _digest([item.function, item.takes_omega])}
        return {name: _digest(value) for name, value in problem_parts(item).items()}


def _digest(value: object, ancestors: _Ancestors = ()) -> str:
    if id(value) in ancestors or len(ancestors) > _MAX_DEPTH:
        return "cycle"
    ancestors = (*ancestors, id(value))
    content = _content(value, ancestors)
    if isinstance(content, bytes):
        return short_hash(content)
    component_digests = ",".join(_digest(component, ancestors) for component in content)
    return short_hash(f"[{component_digests}]".encode())


def _content(value: object, ancestors: _Ancestors) -> bytes | Components:
    """Return the bytes of a simple value, or the components of a compound one. The first case that fits applies."""
    if value is None or isinstance(value, str | bytes | bool | complex | range | slice | Path):
        return repr(value).encode()
    if isinstance(value, int | float | np.integer | np.floating):
        number = int(value) if float(value).is_integer() else float(value)
        return repr(number).encode()
    if isinstance(value, np.ndarray):
        elements = value.tolist() if value.dtype == object else hashlib.sha256(value.tobytes()).digest()
        return [value.shape, elements]
    if isinstance(value, Mapping):
        return _sorted_digests(value.items(), ancestors)
    if isinstance(value, set | frozenset):
        return _sorted_digests(value, ancestors)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, CodeType):
        return _listing(value)
    if isinstance(value, FunctionType):
        return _function_components(value, ancestors)
    if isinstance(value, ModuleType):
        return value.__name__.encode()
    if isinstance(value, type):
        return _class_components(value)
    return _instance_content(value)


def _sorted_digests(items: Iterable[object], ancestors: _Ancestors) -> list[str]:
    """Return components for a collection whose order does not count."""
    return sorted(_digest(item, ancestors) for item in items)


def _listing(code: CodeType) -> bytecode.Listing:
    """Return (name, argument) for each instruction. A jump's argument is the index of the instruction it leads to."""
    instructions = bytecode.instructions(code)
    offsets = [instruction.offset for instruction in instructions]
    listing: bytecode.Listing = []
    for instruction in instructions:
        if instruction.opcode in dis.hasjrel:
            listing.append((instruction.opname, int(np.searchsorted(offsets, instruction.argval))))
        elif instruction.opcode in dis.hasconst:
            listing.append((instruction.opname, bytecode.constant(code, instruction)))
        else:
            listing.append((instruction.opname, instruction.argval))
    return listing


def _class_components(cls: type) -> Components:
    """Return the name of a library's class, or the bases and the members of a user's."""
    if not is_own_module(cls.__module__):
        return [cls.__module__, cls.__qualname__]
    class_members = {
        name: member for name, member in vars(cls).items() if name not in _CLASS_BOOKKEEPING and "dataclass" not in name
    }
    return [cls.__bases__, class_members]


def _instance_content(value: object) -> bytes | Components:
    """Continue `_content` for wrappers of functions, and for instances of other classes."""
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, Method):
        return [value.function or value.name]
    if hasattr(value, "wkb"):  # A geometry of Shapely's.
        return value.normalize().wkb  # type: ignore[attr-defined]
    for attribute in _WRAPPED_FUNCTION_ATTRIBUTES:
        if hasattr(value, attribute):
            return [getattr(value, attribute)]
    if dataclasses.is_dataclass(value):
        return [type(value), *significant_fields(value)]
    return _pickled_components(value)


def _pickled_components(value: object) -> Components:
    """Return an object's type and what pickling would send of it, or only its name if it cannot be pickled."""
    try:
        reduced = value.__reduce_ex__(2)
    except (TypeError, pickle.PicklingError):
        return [type(value), getattr(value, "__name__", None)]
    if isinstance(reduced, str):  # The object is pickled as the name of a global.
        return [reduced]
    state = [list(item) if isinstance(item, Iterator) else item for item in reduced[1:]]
    return [type(value), *state]


def _function_components(function: FunctionType, ancestors: _Ancestors) -> Iterator[object]:
    """Yield a user's function's code and the globals that it names, or a library function's name.

    The defaults and the closure follow, for both.
    """
    if is_own_module(function.__module__):
        names = _names_used(function.__code__)
        yield function.__code__
        values: dict[str, object] = {name: sys.modules[name] for name in _import_own_modules(function.__code__)}
        values |= {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, value in values.items():
            yield name, _narrow_module(value, names, ancestors)
    else:
        names = []
        yield function.__module__, function.__qualname__
    yield function.__defaults__, function.__kwdefaults__
    for cell in function.__closure__ or ():
        try:
            yield _narrow_module(cell.cell_contents, names, ancestors)
        except ValueError:  # The variable has not been assigned yet.
            yield "unset"


def _names_used(code: CodeType) -> list[str]:
    """Return the names of the globals and the attributes that some code, or any code nested in it, uses."""
    return sorted({name for inner in bytecode.nested(code) for name in inner.co_names})


def _import_own_modules(code: CodeType) -> Iterator[str]:
    """Import the user's own modules that this code would import, and yield their names."""
    for instruction in dis.get_instructions(code):
        argument = instruction.argval
        if isinstance(argument, CodeType):
            yield from _import_own_modules(argument)
        elif instruction.opname == "IMPORT_NAME" and argument and _import_if_own(argument):
            yield argument


def _import_if_own(name: str) -> bool:
    """Import a module if it is the user's, and say whether that was done."""
    with suppress(Exception):  # If the import fails, the task that makes it will report that.
        top = sources.top_level(name)
        spec = importlib.util.find_spec(top)
        if spec is not None and is_own(top, sources.location(spec)):
            importlib.import_module(name)
            return True
    return False


def _narrow_module(value: object, names: list[str], ancestors: _Ancestors) -> object:
    """Replace a user's module by a dict of those of its members that are in `names`. Leave other values as they are."""
    is_users_module = isinstance(value, ModuleType) and is_own_module(value.__name__)
    if not is_users_module or id(value) in ancestors:
        return value
    named_members = {}
    for name in names:
        member = vars(value).get(name)
        if member is not None:
            named_members[name] = _narrow_module(member, names, (*ancestors, id(value)))
    return named_members
