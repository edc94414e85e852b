"""Digest a Python value and all that it can reach, so that the digest follows its meaning and not its comments.

- A user's function counts with its instructions, defaults and attributes, and with the globals and the variables of
  its closure that it loads.
- Of a user's module, only the members that are named count. If the module itself is passed around, all of them do.
- A function, a class or a module of an installed package, this one included, counts by its name and not its code.
- Most other objects count with what pickling would send of them.

`fingerprint` applies a `Digester` to the parts of a problem or a method. On the way, the digester collects signs of
what the code will import or open when it runs, which `dependencies` turns into further parts.
"""

import dataclasses
import functools
import hashlib
import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import PurePath
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType

import numpy as np

from bench.changes import bytecode, introspection, sources
from bench.changes.canonical_code import canonical_listing
from bench.changes.content_digests import DIGEST_LENGTH
from bench.changes.introspection import Components, members, reads_any_global, stable_repr
from bench.methods.base import METHODS, Method
from bench.ownership import is_own_module
from bench.problems.catalogue import PROBLEMS

_PLAIN_TYPES = (str, bytes, int, float, complex, PurePath)
"""Types that are digested by value, and of which a user may write a subclass."""
_LONGEST_DECIMAL_BITS = 14_000
"""A longer integer is written in hexadecimal, because Python refuses to write over 4,300 digits in decimal."""
_END_OF_TUPLE = object()
"""Marks the end of a tuple on the stack of values that are yet to be written."""

_NAME_LENGTH_LIMIT = 100
"""A text of this length or more is not taken for the name of a module or a function."""
_SUFFIXES_READ_FROM_C = (
    *(".h5", ".hdf5", ".hdf", ".nc", ".mat", ".parquet", ".feather"),
    *(".tif", ".tiff", ".shp", ".gpkg", ".msh"),
)
"""Libraries open such files in compiled code, unseen by the tracker. Only their names in the code reveal them."""
_SQL_ATTACH = re.compile(r"\s*attach\s", re.IGNORECASE)
"""The start of an SQL statement that opens another database, unseen by the tracker."""
_LOADERS_MISSED_BY_FORMAT_1 = {
    *("open", "load", "loadtxt", "genfromtxt", "fromfile", "read", "read_text", "read_bytes", "read_csv", "loadmat"),
    *("import_module", "__import__"),
}
"""Common functions that read a file or import a module by name. Format 1 kept no record of what they loaded."""


class _Traversal:
    """The state of one digest: the hash so far, and the compound objects that have been met."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.queue: deque[tuple[object, bool]] = deque()
        """The objects whose components are yet to be written, each with its value of `typed_numbers`."""
        self._number_by_id: dict[int, int] = {}
        self._kept_alive: list[object] = []
        """Holds the numbered objects, so that Python cannot give the id of a temporary one to another."""

    def number(self, item: object, typed_numbers: bool) -> int:
        """Return an object's number in the order of meeting. An object that is new also joins the queue."""
        if id(item) not in self._number_by_id:
            self._number_by_id[id(item)] = len(self._kept_alive)
            self._kept_alive.append(item)
            self.queue.append((item, typed_numbers or isinstance(item, FunctionType)))
        return self._number_by_id[id(item)]


class Digester:
    """Digests values. Its public attributes collect what it has met, over all calls of `digest`.

    `digests_format_2.Format2Digester` overrides some methods to compute the previous edition. So a change here, or in
    `introspection`, affects that edition too.
    """

    edition = "3"
    """Stored beside the digests. A change in what they compute needs a new edition, and the old one must be kept."""

    def __init__(self) -> None:
        self.functions: list[FunctionType] = []
        """The user's own functions."""
        self.imports: set[str] = set()
        """The modules that those functions may import when they are called."""
        self.packages: set[str] = set()
        """The top-level names of the packages, other than the user's, to which something belongs."""
        self.dotted_names: set[str] = set()
        """The strings, and the names in the code, that have the form of a dotted name, and so may name a module."""
        self.files: set[str] = set()
        """The existing files that a string names, and that a library may open in compiled code."""
        self.attaches_database = False
        """Whether a string looks like SQL's ATTACH."""
        self.missed_by_format_1 = False
        """Whether any code or data is reached in a way that the digests of format 1 did not follow."""
        self._source_folder = ""
        """The folder of the user's function that was met last, where a file that it names may lie."""

    def digest(self, value: object) -> str:
        """Return the digest of a value and of all that it reaches.

        The graph of objects is traversed breadth first. Where a compound object occurs, only its number is written,
        and its components are written once, when its turn comes. So cycles and deep nesting do no harm.
        """
        traversal = _Traversal()
        self._write(traversal, value, typed_numbers=False)
        while traversal.queue:
            item, typed_numbers = traversal.queue.popleft()
            self._write(traversal, tuple(self._components(item)), typed_numbers)
        return traversal.hash.hexdigest()[:DIGEST_LENGTH]

    def _write(self, traversal: _Traversal, value: object, typed_numbers: bool) -> None:
        """Add a value to the hash: an atom as `length:bytes`, a tuple as `(items)`, and anything else as `#number,`.

        `typed_numbers` says whether 1 and 1.0 differ. They do in all that is reached through a function, where they
        may give an array its dtype, for instance. They do not in a problem's plain data, such as k=1.
        """
        stack = [value]
        while stack:
            item = stack.pop()
            if item is _END_OF_TUPLE:
                traversal.hash.update(b")")
                continue
            atom = self._atom(item, typed_numbers)
            if atom is not None:
                traversal.hash.update(b"%d:%s" % (len(atom), atom))
            elif type(item) is tuple or type(item) is frozenset:
                traversal.hash.update(b"(")
                elements = item if type(item) is tuple else sorted(item, key=stable_repr)
                stack.append(_END_OF_TUPLE)
                stack.extend(reversed(elements))
            else:
                traversal.hash.update(b"#%d," % traversal.number(item, typed_numbers))

    def _atom(self, value: object, typed_numbers: bool) -> bytes | None:
        """Return the bytes that stand for a value without components, or None if the value is compound."""
        if isinstance(value, _PLAIN_TYPES) and self._is_custom_subclass(value):
            return None
        if isinstance(value, str | PurePath):
            self._note_text(str(value))
            text = value if isinstance(value, str) else value.as_posix()
            return repr(text).encode(errors="backslashreplace")
        if value is None or value is Ellipsis or isinstance(value, bytes | bool | complex | range | slice):
            return repr(value).encode()
        if isinstance(value, int | float | np.integer | np.floating):
            return _number_text(value, typed_numbers).encode()
        if isinstance(value, ModuleType | type):
            module_name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            if not is_own_module(module_name) and not introspection.is_jitclass(value):
                self._note_package(module_name)
                return f"{module_name} {getattr(value, '__qualname__', '')}".encode()
        return None

    def _components(self, value: object) -> Components:
        """Return the values that define a compound object. The first case that fits applies, so the order matters."""
        if isinstance(value, FunctionType):
            return self._function_components(value)
        if isinstance(value, CodeType):
            return self._listing(value)
        # A module or a class that gets this far is the user's, since the others are atoms.
        if isinstance(value, ModuleType):
            self.missed_by_format_1 = True
            return members(vars(value)).items()
        if isinstance(value, type):
            return introspection.class_components(value)
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            return self._array_components(value)
        # A subclass of a container may hold more than its items, so it is left to pickling.
        if type(value) is dict or type(value) is MappingProxyType:
            return value.items()
        if type(value) is list:
            return value
        if type(value) is set:
            return sorted(value, key=stable_repr)
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return (value.func,)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, Method) and value.component is not None:
            return value.name, value.component.function
        if isinstance(value, Method):
            return (value.function or value.name,)
        if self._is_custom_subclass(value):
            # The attributes are added because the member of an enumeration pickles without them.
            return *introspection.pickled_components(value), introspection.instance_attributes(value)
        if is_own_module(type(value).__module__):
            return introspection.pickled_components(value)
        return self._library_object_components(value)

    def _array_components(self, array: np.ndarray) -> Components:
        # The bytes of an array of objects are only addresses.
        content = array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).digest()
        components = [array.shape, str(array.dtype), content]
        if self._is_custom_subclass(array):
            components += [type(array), introspection.instance_attributes(array)]
        return components

    def _library_object_components(self, value: object) -> Components:
        """Return the components of an instance of a class that is not the user's."""
        cls = type(value)
        self._note_package(cls.__module__)
        if cls.__module__.startswith("shapely") and hasattr(value, "wkb"):
            # Normalising makes the digest independent of the order in which the vertices were given.
            return (value.normalize().wkb,)  # type: ignore[attr-defined]
        if introspection.is_numba_function(value):
            self.missed_by_format_1 = True
            self.packages.add("numba")
            return introspection.numba_function_components(value)
        if isinstance(value, np.vectorize):
            return value.pyfunc, value.otypes, value.signature, value.excluded
        if hasattr(value, "__wrapped__"):  # A wrapper such as `functools.cache`, whose cached values must not count.
            return cls, value.__wrapped__
        if dataclasses.is_dataclass(value) and cls.__module__.startswith("bench."):
            return cls.__name__, *introspection.significant_fields(value)
        if type(value) is functools.partial:
            # Its attributes pickle as None until they are first asked for, and as an empty dict from then on.
            state = value.__reduce__()[2]
            attributes = state[-1] or self._empty_partial_attributes()
            return cls, (value.func,), (*state[:-1], attributes)
        return introspection.pickled_components(value)

    def _function_components(self, function: FunctionType) -> Iterator[object]:
        if self._is_built_in_factory(function):
            yield "built-in", function.__name__
            return
        yield function.__defaults__, function.__kwdefaults__
        if is_own_module(function.__globals__.get("__name__")):
            yield from self._user_function_components(function)
        else:
            yield from self._library_function_components(function)

    def _library_function_components(self, function: FunctionType) -> Iterator[object]:
        """Yield the function's name, and the places where it may hold values or functions of the user's."""
        module_name = function.__globals__["__name__"]
        self._note_package(str(module_name))
        yield module_name, function.__qualname__, tuple(introspection.closure_values(function).values())
        # `functools.singledispatch` keeps the implementations in `registry`.
        yield getattr(function, "__wrapped__", None), dict(getattr(function, "registry", {}))

    def _user_function_components(self, function: FunctionType) -> Iterator[object]:
        """Yield the function's code and attributes, and then each name that it loads, with its value."""
        self.functions.append(function)
        self._source_folder = os.path.dirname(function.__code__.co_filename)
        self._note_imports(function)

        attributes = vars(function)
        if attributes.keys() - {"__wrapped__"}:
            self.missed_by_format_1 = True
        yield function.__code__, tuple((name, attributes[name]) for name in sorted(attributes))

        if reads_any_global(function):
            self.missed_by_format_1 = True
            yield members(function.__globals__)

        closure = introspection.closure_values(function)
        for name, *attribute_names in sorted(self._loaded_names(function)):
            # A name that is in neither is one of Python's built-ins, or is not defined yet.
            if name in closure:
                yield name, introspection.named_member(closure[name], attribute_names)
            elif name in function.__globals__:
                yield name, introspection.named_member(function.__globals__[name], attribute_names)

    def _note_package(self, module_name: str) -> None:
        self.packages.add(sources.top_level(module_name))

    def _note_imports(self, function: FunctionType) -> None:
        """Record the modules that the import statements in a function may load."""
        package = function.__globals__.get("__package__")
        for code in bytecode.nested(function.__code__):
            if _LOADERS_MISSED_BY_FORMAT_1.intersection(code.co_names):
                self.missed_by_format_1 = True
            # An import is three instructions: load the number of leading dots, load the names after `import` if the
            # statement starts with `from`, and IMPORT_NAME.
            listing = bytecode.instructions(code)
            for load_level, load_names, instruction in zip(listing, listing[1:], listing[2:], strict=False):
                if instruction.opname == "IMPORT_NAME":
                    level = load_level.argval
                    names = load_names.argval or ()
                    self.imports.update(sources.modules_of_import(instruction.argval, names, level, package))
                    if level:
                        self.missed_by_format_1 = True

    # Edition 2 overrides the methods from here on.

    def _note_text(self, text: str) -> None:
        """Record what a string may refer to: a module or a function, a database, or a file."""
        if len(text) < _NAME_LENGTH_LIMIT and all(word.isidentifier() for word in text.split(".")):
            self.dotted_names.add(text)
        if _SQL_ATTACH.match(text):
            self.attaches_database = True
        if text.lower().endswith(_SUFFIXES_READ_FROM_C):
            candidates = (text, os.path.join(self._source_folder, text))
            self.files.update(filter(os.path.isfile, candidates))

    def _listing(self, code: CodeType) -> bytecode.Listing:
        return canonical_listing(code)

    def _loaded_names(self, function: FunctionType) -> set[bytecode.NameChain]:
        return bytecode.loaded_names(function)

    def _is_custom_subclass(self, value: object) -> bool:
        """Say whether a number, a text or an array is of a subclass whose methods and attributes count too."""
        if isinstance(value, np.ndarray):
            return type(value) not in (np.ndarray, np.memmap)
        return isinstance(value, _PLAIN_TYPES) and is_own_module(type(value).__module__)

    def _is_built_in_factory(self, function: FunctionType) -> bool:
        """Say whether a function makes a built-in problem or method, and so counts only by its name.

        Its closure holds the registry of all the built-ins, which any release may change.
        """
        return any(function is factory for registry in (PROBLEMS, METHODS) for factory in registry.factories.values())

    def _empty_partial_attributes(self) -> dict[str, object] | None:
        """Return what stands for the attributes of a `functools.partial` that has none."""
        return None


def _number_text(number: int | float | np.integer | np.floating, typed: bool) -> str:
    """Write a real number. If `typed`, its type's name follows it. Otherwise 1 and 1.0 are both "1"."""
    if isinstance(number, int) and number.bit_length() > _LONGEST_DECIMAL_BITS:
        return hex(number)
    as_integer = isinstance(number, int | np.integer) or (not typed and float(number).is_integer())
    text = repr(int(number) if as_integer else float(number))
    if typed:
        text += type(number).__name__
    return text
