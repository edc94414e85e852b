"""Pickle a study's problems and methods for runners that cannot see the user's files.

`pack` runs in the driver, and `unpack` in a runner. Pickle normally sends a function or a class *by reference*, as
a name to import. That suits installed packages, which the workers have too. The user's own code goes *by value*
instead: cloudpickle sends its bytecode, and the globals that it names.

That leaves two gaps, which are filled here. A function may look up its globals by a computed name, and it may import
one of the user's modules only when it is called.
"""

import functools
import io
import marshal
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from bench.changes import sources
from bench.changes.definitions import Definitions
from bench.changes.introspection import members, reads_any_global
from bench.cluster.messages import PickledItem
from bench.errors import InputError, describe
from bench.ownership import is_own_module
from bench.schema import runs_built_in

_Function = Callable[..., object]

# functools has no public names for these two, so they are taken from examples.
_LruCacheWrapper = type(functools.cache(len))
_SINGLE_DISPATCH_CODE = functools.singledispatch(len).__code__  # type: ignore[attr-defined]

_DYNAMIC_IMPORTERS = {"import_module", "__import__"}
"""A function that mentions one of these may import a module by a name that it holds as a string."""


class PackedStudy(NamedTuple):
    """All of a study's code, ready to be put into batches."""

    items: dict[tuple[str, str], PickledItem]  # by kind ("problem" or "method") and label
    helper_modules: bytes  # see `Batch.helper_modules`


def pack(definitions: Definitions, study_folder: Path | None) -> PackedStudy:
    """Pickle each problem and method, and gather their helper modules. What cannot be pickled raises InputError."""
    items = {}
    with _own_modules_by_value():
        for (kind, label), item in definitions.items.items():
            functions = definitions.digesters[kind, label].functions
            try:
                content = _pickle_item(item, functions)
            except Exception as error:
                raise InputError(
                    f'the {kind} "{label}" cannot be sent to workers ({describe(error)}); '
                    "create open files, locks and the like inside the function that uses them"
                ) from None
            is_own = (kind, label) in definitions.own
            is_built_in_method = kind == "method" and runs_built_in(definitions.current[kind, label])
            items[kind, label] = PickledItem(kind, label, content, is_own, is_built_in_method)
    return PackedStudy(items, _pack_helper_modules(definitions, study_folder))


def unpack(content: bytes) -> object:
    """Return the problem or the method whose `PickledItem.content` this is."""
    item, extra_globals = pickle.loads(content)
    for function, namespace in extra_globals:
        function.__globals__.update(namespace)
    return item


def _pickle_item(item: object, functions: list[types.FunctionType]) -> bytes:
    """Pickle a problem or a method, given the user's functions that it can reach.

    A function that calls `globals`, `eval` or `exec` may need any global of its module, so all of those go along.
    They share one pickle with the item, so that `unpack` gets the very function objects that the item refers to.
    """
    extra_globals = [
        (function, _picklable_members(function.__globals__)) for function in functions if reads_any_global(function)
    ]
    return _dumps((item, extra_globals))


def _picklable_members(namespace: dict[str, object]) -> dict[str, object]:
    picklable = {}
    for name, value in members(namespace).items():
        with suppress(Exception):
            _dumps(value)
            picklable[name] = value
    return picklable


def _pack_helper_modules(definitions: Definitions, study_folder: Path | None) -> bytes:
    """Pickle the study's folder, and the sources of the user's modules that functions may import when called.

    A package goes whole, since a part of it would hide the rest. `bench.changes.runtime.importing` reads the result.
    """
    module_names: set[str] = set()
    for key in definitions.own:
        digester = definitions.digesters[key]
        module_names |= digester.imports
        if any(_DYNAMIC_IMPORTERS.intersection(function.__code__.co_names) for function in digester.functions):
            # Any string in the code may name a module, and a relative name starts at the function's own package.
            packages = {function.__globals__.get("__package__") or "" for function in digester.functions}
            module_names |= {name.partition(".")[0] for name in digester.dotted_names | packages}
    own_modules, _ = sources.reachable_modules(module_names - {""}, whole_packages=True)
    return pickle.dumps((str(study_folder or ""), own_modules))


@contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """Make cloudpickle send the user's own modules by value, and afterwards leave its registry as it was."""
    already_registered = cloudpickle.list_registry_pickle_by_value()
    modules = []
    for name, module in list(sys.modules.items()):
        is_under_own_name = getattr(module, "__name__", None) == name  # `sys.modules` also holds aliases
        if is_under_own_name and name not in already_registered and is_own_module(name):
            modules.append(module)
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _dumps(value: object) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Cloudpickle, taught to send four more kinds of object properly."""

    def reducer_override(self, value: object) -> object:
        """Return a function that rebuilds `value` in the runner, and its arguments. Pickle calls this hook."""
        if isinstance(value, functools.cached_property):  # it holds a lock, which cannot be pickled
            return _rebuild_cached_property, (value.func, value.attrname)
        if _is_single_dispatch(value) and is_own_module(value.__module__):  # it holds weak references
            return _rebuild_single_dispatch, (dict(vars(value)["registry"]),)
        if isinstance(value, _LruCacheWrapper) and is_own_module(value.__module__):  # pickle would send only its name
            return _rebuild_lru_cache, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, types.CodeType):  # cloudpickle may drop the file's name, which an error must give
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _is_single_dispatch(value: object) -> bool:
    return isinstance(value, types.FunctionType) and value.__code__ is _SINGLE_DISPATCH_CODE


def _rebuild_cached_property(function: _Function, attribute_name: str | None) -> object:
    rebuilt = functools.cached_property(function)
    rebuilt.attrname = attribute_name
    return rebuilt


def _rebuild_single_dispatch(registry: dict[type, _Function]) -> _Function:
    rebuilt = functools.singledispatch(registry[object])
    for argument_type, function in registry.items():
        rebuilt.register(argument_type, function)
    return rebuilt


def _rebuild_lru_cache(function: _Function, parameters: dict[str, Any]) -> _Function:
    return functools.lru_cache(**parameters)(function)
