"""Take apart functions, classes and other objects, for `digests.Digester`.

An object's *components* are the values that define it, in a fixed order. The digester chooses which function here
applies to an object, and digests the components in turn. Stores hold those digests, so any change to what is returned
needs a new `Digester.edition`. Even the kind of container matters: a tuple and a list get different digests.
"""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

from bench.changes import bytecode
from bench.ownership import is_own_module

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Components = Iterable[object]
NumbaObject = Any
"""A function or a class that Numba has wrapped. The attributes that are read here are Numba's internals, untyped."""

_BOOKKEEPING = re.compile(
    "__(dict|weakref|doc|module|firstlineno|static_attributes|slotnames|annotat.*|dataclass.*|builtins|file|cached|"
    "spec|loader|path|warningregistry)__|_abc_impl"
)
"""Members that Python adds to a module or a class: documentation, locations and caches."""
_STUDY_CLASS_MODULE = "bench.study.study"
"""The module that defines `Study`. It is named as text, because this package may not import it."""
_DYNAMIC_LOOKUPS = {"globals", "eval", "exec"}
"""Python's built-in functions through which code can read a global without naming it in its bytecode."""
_MEMORY_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")
_PICKLE_PROTOCOL = 2


def members(namespace: Mapping[str, object]) -> dict[str, object]:
    """Return the members of a module, a class or an instance, sorted by name, and without Python's bookkeeping.

    A `Study` is left out too, since a change to its axes must not count as a change to its problems and methods.
    """
    return {
        name: value
        for name, value in sorted(namespace.items())
        if not _BOOKKEEPING.fullmatch(name) and type(value).__module__ != _STUDY_CLASS_MODULE
    }


def instance_attributes(value: object) -> dict[str, object]:
    """Return the `members` of an object's `__dict__`, if it has one."""
    return members(getattr(value, "__dict__", {}))


def stable_repr(value: object) -> str:
    """Return `repr(value)` without memory addresses, so that it is the same in every process."""
    return _MEMORY_ADDRESS.sub("", repr(value))


def reads_any_global(function: FunctionType) -> bool:
    """Say whether a function uses Python's `globals`, `eval` or `exec`, and so may read any global of its module."""
    names = (chain[0] for chain in bytecode.loaded_names(function))
    return any(name in _DYNAMIC_LOOKUPS and name not in function.__globals__ for name in names)


def closure_values(function: FunctionType) -> dict[str, object]:
    """Return the variables of a function's closure by name, except those that have not been assigned yet."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            values[name] = cell.cell_contents
    return values


def named_member(value: object, attributes: Iterable[str]) -> object:
    """Take attributes from a value in a row, for as long as each is a member of a module of the user's.

    So `helpers.heat(x)` depends on the function `heat`, and not on the rest of the module `helpers`.
    """
    for attribute in attributes:
        is_users_module = isinstance(value, ModuleType) and is_own_module(value.__name__)
        if not is_users_module or attribute not in vars(value):
            break
        value = vars(value)[attribute]
    return value


def class_components(cls: type) -> Components:
    """Return the bases, the metaclass and the members of a user's class."""
    if is_jitclass(cls):
        return _jitclass_components(cls)
    return cls.__bases__, type(cls), *members(vars(cls)).items()


def is_jitclass(value: object) -> bool:
    """Say whether a class was made by Numba's `jitclass`."""
    return hasattr(value, "class_type")


def _jitclass_components(cls: NumbaObject) -> Components:
    """Return the methods, the properties and the types of the fields."""
    return cls.class_type.jit_methods, cls.class_type.jit_props, str(cls.class_type.struct)


def _dispatcher(compiled: object) -> NumbaObject:
    """Return the object that holds the Python function of a Numba function. A ufunc keeps it one level down."""
    return getattr(compiled, "_dispatcher", compiled)


def is_numba_function(value: object) -> bool:
    return type(value).__module__.startswith("numba") and hasattr(_dispatcher(value), "py_func")


def numba_function_components(compiled: object) -> Components:
    """Return the Python function that Numba compiles, Numba's options, and any signatures that the user has stated."""
    dispatcher = _dispatcher(compiled)
    options = {**getattr(dispatcher, "targetoptions", {}), **getattr(dispatcher, "locals", {})}
    option_texts = []
    for name, option in options.items():
        if isinstance(option, set):
            option = sorted(option)
        option_texts.append((name, stable_repr(option)))

    # Unless the signatures were stated, Numba adds one for each new type of argument, and that is no change.
    signatures: Iterable[object] = ()
    has_stated_signatures = not getattr(compiled, "_can_compile", True) or getattr(compiled, "_frozen", False)
    if has_stated_signatures:
        signatures = getattr(compiled, "types", None) or getattr(compiled, "signatures", ())
    return dispatcher.py_func, tuple(sorted(option_texts)), tuple(map(str, signatures))


def significant_fields(instance: "DataclassInstance | type[DataclassInstance]") -> list[object]:
    """Return the values of those fields of a dataclass that count towards its digest.

    A field opts out through `metadata={"fingerprint": rule}`. With the rule "never" it does not count. With "when
    set" it counts unless it is None, which lets a release add a field and keep the digests that stores hold.
    """
    values = []
    for field in dataclasses.fields(instance):
        rule = field.metadata.get("fingerprint")
        value = getattr(instance, field.name, None)
        if rule is None or (rule == "when set" and value is not None):
            values.append(value)
    return values


def pickled_components(value: object) -> Components:
    """Return an object's type and what pickling would send of it, or its attributes if it cannot be pickled."""
    try:
        reduced = value.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:
        return type(value), getattr(value, "__name__", None), *instance_attributes(value).items()
    if isinstance(reduced, str):  # The object is pickled as the name of a global.
        return (reduced,)

    # After the constructor come its arguments, the state, and iterators over the items of a list or a dict.
    instance_dict = getattr(value, "__dict__", {})
    components: list[object] = [type(value)]
    for item in reduced[1:]:
        if item is instance_dict:
            components.append(members(item))
        elif isinstance(item, Iterator):
            components.append(tuple(item))
        else:
            components.append(item)
    return components
