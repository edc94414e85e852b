"""The digests that stores of format 1 hold. They decide whether such a store's results still match a study.

This code must not change. A store's digests are replaced by today's the first time that they are found to match.
"""

import dataclasses
import dis
import functools
import hashlib
import importlib.util
import pickle
import sys
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bench.changes.fingerprint import parts
from bench.methods.base import Method
from bench.ownership import is_local, is_own
from bench.problems.problem import Problem

_CACHES = ("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__static_attributes__", "_abc_impl")


def _names(code: types.CodeType) -> list[str]:
    inner = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const))
    return sorted({*code.co_names, *inner})


def _imports(code: types.CodeType) -> Iterator[str]:
    """Import the user's own modules that this code would, and yield their names."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _imports(step.argval)
        elif step.opname == "IMPORT_NAME" and step.argval:
            with suppress(Exception):  # a failing import is the task's to report
                top = step.argval.partition(".")[0]
                spec: Any = importlib.util.find_spec(top)
                if is_own(top, spec.origin or spec.submodule_search_locations[0]):
                    importlib.import_module(step.argval)
                    yield step.argval


def _function(function: Any, path: tuple[int, ...]) -> Iterator[Any]:
    if is_local(function.__module__):
        names = _names(function.__code__)
        yield function.__code__
        imported = {name: sys.modules[name] for name in _imports(function.__code__)}
        for name, value in {
            **imported,
            **{n: function.__globals__[n] for n in names if n in function.__globals__},
        }.items():
            yield name, _members(value, names, path)
    else:
        names = []
        yield function.__module__, function.__qualname__
    yield function.__defaults__, function.__kwdefaults__
    for cell in function.__closure__ or ():
        try:
            yield _members(cell.cell_contents, names, path)
        except ValueError:
            yield "unset"


def _members(value: Any, names: list[str], path: tuple[int, ...]) -> Any:
    """Return a user's module as those of its members that a function may read."""
    if not isinstance(value, types.ModuleType) or not is_local(value.__name__) or id(value) in path:
        return value
    return {
        name: _members(member, names, (*path, id(value)))
        for name in names
        if (member := vars(value).get(name)) is not None
    }


def _parts(value: Any, path: tuple[int, ...]) -> Any:
    """Return what defines a value: bytes, or an iterable of values."""
    if value is None or isinstance(value, str | bytes | bool | complex | range | slice | Path):
        return repr(value).encode()
    if isinstance(value, int | float | np.integer | np.floating):
        return repr(int(value) if float(value).is_integer() else float(value)).encode()
    if isinstance(value, np.ndarray):
        return [value.shape, value.tolist() if value.dtype == object else hashlib.sha256(value.tobytes()).digest()]
    if isinstance(value, Mapping | set | frozenset):
        return sorted(_digest(item, path) for item in (value.items() if isinstance(value, Mapping) else value))
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, types.CodeType):
        steps = [step for step in dis.get_instructions(value) if step.opname not in ("NOP", "EXTENDED_ARG")]
        offsets = [step.offset for step in steps]
        return [
            (step.opname, int(np.searchsorted(offsets, step.argval)))
            if step.opcode in dis.hasjrel
            else (step.opname, value.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval)
            for step in steps
        ]
    if isinstance(value, types.FunctionType):
        return _function(value, path)
    if isinstance(value, types.ModuleType):
        return value.__name__.encode()
    if isinstance(value, type):
        if not is_local(value.__module__):
            return [value.__module__, value.__qualname__]
        return [value.__bases__, {k: v for k, v in vars(value).items() if k not in _CACHES and "dataclass" not in k}]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, Method):
        return [value.function or value.name]
    if hasattr(value, "wkb"):
        return value.normalize().wkb
    for wrapped in ("py_func", "pyfunc", "__wrapped__"):  # Numba's, NumPy's and functools' wrappers
        if hasattr(value, wrapped):
            return [getattr(value, wrapped)]
    if dataclasses.is_dataclass(value):
        fields = [
            (field.metadata.get("fingerprint"), getattr(value, field.name, None)) for field in dataclasses.fields(value)
        ]
        return [
            type(value),
            *(part for rule, part in fields if rule is None or (rule == "when set" and part is not None)),
        ]
    try:
        recipe = value.__reduce_ex__(2)
    except (TypeError, pickle.PicklingError):
        return [type(value), getattr(value, "__name__", None)]
    if isinstance(recipe, str):
        return [recipe]
    return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe[1:])]


def _digest(value: Any, path: tuple[int, ...] = ()) -> str:
    if id(value) in path or len(path) > 100:
        return "cycle"
    path = (*path, id(value))
    found = _parts(value, path)
    if not isinstance(found, bytes):
        found = f"[{','.join(_digest(part, path) for part in found)}]".encode()
    return hashlib.sha256(found).hexdigest()[:16]


def format_1_fingerprint(item: Problem | Method) -> dict[str, str]:
    sys.dont_write_bytecode, writing = True, sys.dont_write_bytecode  # a cached helper can hide a quick edit
    try:
        if isinstance(item, Method):
            return {"code": _digest([item.function, item.takes_omega])}
        return {name: _digest(part) for name, part in parts(item).items()}
    finally:
        sys.dont_write_bytecode = writing
