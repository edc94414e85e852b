"""Pack a study's problems and methods for workers that cannot see its files."""

import functools
import io
import marshal
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

from bench.changes import sources
from bench.changes.definitions import Definitions
from bench.changes.digests import members, reads_any_global
from bench.cluster.messages import Parcel
from bench.errors import InputError, describe
from bench.ownership import is_local

_Cached = type(functools.cache(len))
_SINGLE_DISPATCH_CODE = functools.singledispatch(len).__code__  # type: ignore[attr-defined]


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    return functools.lru_cache(**settings)(function)


def _cached_property(function: Callable[..., Any], name: str | None) -> Any:
    rebuilt = functools.cached_property(function)
    rebuilt.attrname = name
    return rebuilt


def _single_dispatch(registry: dict[type, Callable[..., Any]]) -> Any:
    rebuilt = functools.singledispatch(registry[object])
    for kind, function in registry.items():
        rebuilt.register(kind, function)
    return rebuilt


def _is_single_dispatch(value: object) -> bool:
    return isinstance(value, types.FunctionType) and value.__code__ is _SINGLE_DISPATCH_CODE


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # These two hold a lock and weak references, which cannot be pickled, so they are made anew.
        if isinstance(value, functools.cached_property):
            return _cached_property, (value.func, value.attrname)
        if _is_single_dispatch(value) and is_local(value.__module__):
            return _single_dispatch, (dict(value.registry),)
        if isinstance(value, _Cached) and is_local(value.__module__):  # pickle would send only its name
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, types.CodeType):  # cloudpickle may drop the file's name, which an error must give
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _dumps(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


@contextmanager
def _by_value() -> Iterator[None]:
    """Pickle the user's own modules by value, since by reference they would be missing."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == name and name not in registered and is_local(name)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _portable(namespace: dict[str, Any]) -> dict[str, Any]:
    kept = {}
    for name, value in members(namespace).items():
        with suppress(Exception):
            _dumps(value)
            kept[name] = value
    return kept


def unpack(content: bytes) -> Any:
    item, namespaces = pickle.loads(content)
    for function, namespace in namespaces:
        function.__globals__.update(namespace)
    return item


def pack(definitions: Definitions) -> dict[tuple[str, str], Parcel]:
    """Pickle each problem and method. A function that looks its globals up by name gets all of them."""
    parcels = {}
    with _by_value():
        for (kind, label), item in definitions.items.items():
            searching = filter(reads_any_global, definitions.digesters[kind, label].functions)
            try:
                content = _dumps((item, [(function, _portable(function.__globals__)) for function in searching]))
            except Exception as error:
                raise InputError(
                    f'the {kind} "{label}" cannot be sent to workers ({describe(error)}); '
                    "create open files, locks and the like inside the function that uses them"
                ) from None
            parcels[kind, label] = Parcel(kind, label, content, (kind, label) in definitions.own)
    return parcels


def helpers(definitions: Definitions, folder: Any) -> bytes:
    """Pack the modules that functions may import when called. A package goes whole, or a part would hide it."""
    names: set[str] = set()
    for walk in (definitions.digesters[key] for key in definitions.own):
        by_name = any({"import_module", "__import__"} & {*f.__code__.co_names} for f in walk.functions)
        packages = {f.__globals__.get("__package__") or "" for f in walk.functions}
        names |= walk.imports | ({word.partition(".")[0] for word in walk.words | packages} if by_name else set())
    return pickle.dumps((str(folder or ""), sources.reached(names - {""}, whole_packages=True)[0]))
