"""Digest all that a value can reach, so that the digest changes with its meaning and not with its comments.

A function is its instructions, defaults, attributes and closure, and the globals that it loads. Of a user's
module only the members that are named count, unless the module itself is handed on: then all of them do. Code of
an installed package is known by its name. What is imported or opened at run time is noted for `dependencies`.
"""

import dataclasses
import functools
import hashlib
import os
import re
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np

from bench.changes import bytecode
from bench.changes.sources import absolute
from bench.methods.base import METHODS, Method
from bench.ownership import is_local
from bench.problems.catalogue import PROBLEMS

_UNREAD = re.compile(
    "__(dict|weakref|doc|module|firstlineno|static_attributes|slotnames|annotat.*|dataclass.*|builtins|file|cached|"
    "spec|loader|path|warningregistry)__|_abc_impl"
)
_DYNAMIC = {"globals", "eval", "exec"}
_READERS = {
    "open",
    "load",
    "loadtxt",
    "genfromtxt",
    "fromfile",
    "read",
    "read_text",
    "read_bytes",
    "read_csv",
    "loadmat",
}
_READ_FROM_C = (".h5", ".hdf5", ".hdf", ".nc", ".mat", ".parquet", ".feather", ".tif", ".tiff", ".shp", ".gpkg", ".msh")
"""Files that libraries open without Python's knowledge, so that only their names can give them away."""
_ATTACH = re.compile(r"\s*attach\s", re.IGNORECASE)
"""SQL that opens another database, without Python's knowledge."""
_PLAIN_VALUES = (str, bytes, int, float, complex, PurePath)
_END = object()
"""Marks the end of a tuple among the values that are yet to be digested."""
_LONGEST_DECIMAL_BITS = 14_000
"""Python refuses to write an integer of over 4,300 digits in decimal."""


def reads_any_global(function: types.FunctionType) -> bool:
    return any(chain[0] in _DYNAMIC and chain[0] not in function.__globals__ for chain in bytecode.loaded(function))


def members(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return a module's or class's members, without its bookkeeping, and without any study."""
    return {
        name: value
        for name, value in sorted(namespace.items())
        if not _UNREAD.fullmatch(name) and type(value).__module__ != "bench.study.study"
    }


def _rank(value: Any) -> str:
    """Order the members of a set alike in every process."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))


class Digester:
    """Digests values, and remembers what it met on the way."""

    edition = "3"
    """Stored beside the digests. A change in what they compute needs a new one, and the old one kept for comparing."""

    def __init__(self) -> None:
        self.functions: list[types.FunctionType] = []
        self.imports: set[str] = set()
        """Modules that functions import when they are called."""
        self.packages: set[str] = set()
        self.words: set[str] = set()
        """Texts that may name a module."""
        self.files: set[str] = set()
        self.attaches_database = False
        self.indirect = False
        """Whether anything is reached in a way that the digests of format 1 did not follow."""
        self._folder = ""

    def digest(self, value: Any) -> str:
        """Objects are numbered as they are met, and described in that order, so cycles and depth do no harm."""
        digest, numbers, waiting = hashlib.sha256(), dict[int, tuple[int, Any]](), deque[Any]()

        def mention(first: object, exact: bool) -> None:
            unread = [first]
            while unread:
                item = unread.pop()
                if item is _END:
                    digest.update(b")")
                elif (text := self._atom(item, exact)) is not None:
                    digest.update(b"%d:%s" % (len(text), text))
                elif type(item) is tuple or type(item) is frozenset:
                    digest.update(b"(")
                    parts = item if type(item) is tuple else sorted(item, key=_rank)
                    unread += [_END, *reversed(parts)]
                else:
                    if id(item) not in numbers:
                        numbers[id(item)] = (len(numbers), item)
                        waiting.append((item, exact or isinstance(item, types.FunctionType)))
                    digest.update(b"#%d," % numbers[id(item)][0])

        mention(value, False)
        while waiting:
            item, exact = waiting.popleft()
            mention(tuple(self._parts(item)), exact)
        return digest.hexdigest()[:16]

    def _instructions(self, code: types.CodeType) -> list[tuple[object, ...]]:
        return bytecode.canonical(code)

    def _loaded(self, function: types.FunctionType) -> set[tuple[str, ...]]:
        return bytecode.loaded(function)

    def _is_more_than_its_value(self, value: object) -> bool:
        """Say whether a number, a text or an array is of a subclass whose methods and attributes matter too."""
        if isinstance(value, np.ndarray):
            return type(value) not in (np.ndarray, np.memmap)
        return isinstance(value, _PLAIN_VALUES) and is_local(type(value).__module__)

    def _atom(self, value: Any, exact: bool) -> bytes | None:
        """Return the bytes that stand for a simple value. Outside functions, 1 and 1.0 mean the same."""
        if isinstance(value, _PLAIN_VALUES) and self._is_more_than_its_value(value):
            return None
        if isinstance(value, str | PurePath):
            self._note_text(str(value))
            return repr(value if isinstance(value, str) else value.as_posix()).encode(errors="backslashreplace")
        if value is None or value is Ellipsis or isinstance(value, bytes | bool | complex | range | slice):
            return repr(value).encode()
        if isinstance(value, int) and value.bit_length() > _LONGEST_DECIMAL_BITS:
            return hex(value).encode()
        if isinstance(value, int | float | np.integer | np.floating):
            whole = isinstance(value, int | np.integer) or (not exact and float(value).is_integer())
            return (repr(int(value) if whole else float(value)) + type(value).__name__ * exact).encode()
        if isinstance(value, types.ModuleType | type):
            name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
            if not is_local(name) and not hasattr(value, "class_type"):
                self.packages.add(name.partition(".")[0])
                return f"{name} {getattr(value, '__qualname__', '')}".encode()
        return None

    def _note_text(self, text: str) -> None:
        if len(text) < 100 and all(part.isidentifier() for part in text.split(".")):
            self.words.add(text)
        self.attaches_database |= bool(_ATTACH.match(text))
        if text.lower().endswith(_READ_FROM_C):
            self.files.update(filter(os.path.isfile, (text, os.path.join(self._folder, text))))

    def _note_imports(self, function: types.FunctionType) -> None:
        for code in bytecode.nested(function.__code__):
            self.indirect |= bool({*_READERS, "import_module", "__import__"} & {*code.co_names})
            steps = bytecode.steps(code)
            for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
                if step.opname == "IMPORT_NAME":
                    package = function.__globals__.get("__package__")
                    self.imports.update(absolute(step.argval, names.argval or (), level.argval, package))
                    self.indirect |= bool(level.argval)

    def _is_known_by_name(self, function: types.FunctionType) -> bool:
        """Say whether a function makes a built-in. Its closure holds all the others, which a release may change."""
        return any(function is factory for registry in (PROBLEMS, METHODS) for factory in registry.factories.values())

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        if self._is_known_by_name(function):
            yield "built-in", function.__name__
            return
        free = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet set
                free[name] = cell.cell_contents
        yield function.__defaults__, function.__kwdefaults__
        if not is_local(function.__globals__.get("__name__")):
            self.packages.add(str(function.__globals__["__name__"]).partition(".")[0])
            yield function.__globals__["__name__"], function.__qualname__, tuple(free.values())
            yield getattr(function, "__wrapped__", None), dict(getattr(function, "registry", {}))  # singledispatch
            return
        self.functions.append(function)
        self._folder = os.path.dirname(function.__code__.co_filename)
        self._note_imports(function)
        self.indirect |= bool(vars(function).keys() - {"__wrapped__"})
        yield function.__code__, tuple(sorted(vars(function).items(), key=lambda item: item[0]))
        if reads_any_global(function):
            self.indirect = True
            yield members(function.__globals__)
        for name, *attributes in sorted(self._loaded(function)):
            if name in free or name in function.__globals__:
                value = free[name] if name in free else function.__globals__[name]
                for attribute in attributes:
                    if not isinstance(value, types.ModuleType) or not is_local(value.__name__):
                        break
                    if attribute not in vars(value):
                        break
                    value = vars(value)[attribute]
                yield name, value

    def _compiled(self, value: Any) -> Iterable[Any]:
        """Describe a function that Numba compiles: its options and any stated signatures matter too."""
        self.indirect = True
        self.packages.add("numba")
        inner = getattr(value, "_dispatcher", value)
        frozen = not getattr(value, "_can_compile", True) or getattr(value, "_frozen", False)
        signatures = (getattr(value, "types", None) or getattr(value, "signatures", ())) if frozen else ()
        options = {**getattr(inner, "targetoptions", {}), **getattr(inner, "locals", {})}
        settings = sorted((name, _rank(sorted(v) if isinstance(v, set) else v)) for name, v in options.items())
        return inner.py_func, tuple(settings), tuple(map(str, signatures))

    def _parts(self, value: Any) -> Iterable[Any]:
        """Return the values that define an object."""
        kind = type(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            return self._instructions(value)
        if isinstance(value, types.ModuleType):
            self.indirect = True
            return members(vars(value)).items()
        if isinstance(value, type):
            if hasattr(value, "class_type"):  # Numba's jitclass
                return value.class_type.jit_methods, value.class_type.jit_props, str(value.class_type.struct)
            return value.__bases__, kind, *members(vars(value)).items()
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            content = value.tolist() if value.dtype == object else hashlib.sha256(value.tobytes()).digest()
            extras = (kind, members(getattr(value, "__dict__", {}))) if self._is_more_than_its_value(value) else ()
            return value.shape, str(value.dtype), content, *extras
        if kind in (dict, types.MappingProxyType):
            return value.items()
        if kind in (list, set):
            return value if kind is list else sorted(value, key=_rank)
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return (value.func,)
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, Method):
            return (value.function or value.name,)
        if self._is_more_than_its_value(value):
            # The member of an enumeration pickles without its attributes.
            return *self._state(value), members(getattr(value, "__dict__", {}))
        if is_local(kind.__module__):
            return self._state(value)
        self.packages.add(kind.__module__.partition(".")[0])
        if kind.__module__.startswith("shapely") and hasattr(value, "wkb"):
            return (value.normalize().wkb,)
        if kind.__module__.startswith("numba") and hasattr(getattr(value, "_dispatcher", value), "py_func"):
            return self._compiled(value)
        if isinstance(value, np.vectorize):
            return value.pyfunc, value.otypes, value.signature, value.excluded
        if hasattr(value, "__wrapped__"):
            return kind, value.__wrapped__
        if dataclasses.is_dataclass(value) and kind.__module__.startswith("bench."):
            fields = [(f.metadata.get("fingerprint"), getattr(value, f.name, None)) for f in dataclasses.fields(value)]
            return kind.__name__, *(v for rule, v in fields if rule is None or (rule == "when set" and v is not None))
        if kind is functools.partial:
            # Its attributes pickle as None until they are first asked for, and then as an empty dict.
            *call, attributes = value.__reduce__()[2]
            return kind, (value.func,), (*call, attributes or self._no_attributes())
        return self._state(value)

    def _no_attributes(self) -> dict[str, object] | None:
        return None

    def _state(self, value: Any) -> Iterable[Any]:
        """Return what pickling would send."""
        try:
            recipe = value.__reduce_ex__(2)
        except Exception:
            return type(value), getattr(value, "__name__", None), *members(getattr(value, "__dict__", {})).items()
        if isinstance(recipe, str):
            return (recipe,)
        own: Any = getattr(value, "__dict__", ())
        parts = [members(part) if part is own else part for part in recipe[1:]]
        return type(value), *(tuple(part) if isinstance(part, Iterator) else part for part in parts)
