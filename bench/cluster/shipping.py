"""Pack a study's problems and methods for workers that cannot see its files."""

import sys
from pathlib import Path
from typing import Any

import cloudpickle

from bench.errors import InputError, describe
from bench.study.fingerprint import IMPORTED_LATE, is_local


def pack(kind: str, items: dict[str, Any]) -> dict[str, bytes]:
    """Pickle each item with the user's own modules by value, since by reference they would be missing."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        m
        for name, m in list(sys.modules.items())
        if getattr(m, "__name__", None) == name and name not in registered and is_local(name)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    packed = {}
    try:
        for name, item in items.items():
            try:
                packed[name] = cloudpickle.dumps(item)
            except Exception as error:
                raise InputError(
                    f'the {kind} "{name}" cannot be sent to workers ({describe(error)}); '
                    "create open files, locks and the like inside the function that uses them"
                ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return packed


def helper_sources() -> dict[str, bytes]:
    """Return, by import path, the user's modules that functions import when called, and those beside them."""
    files = {}
    for name, module in list(sys.modules.items()) if IMPORTED_LATE else ():
        path = Path(getattr(module, "__file__", None) or "")
        if path.suffix == ".py" and not name.startswith("__") and is_local(name) and path.is_file():
            root = path.parents[name.count(".") + (path.stem == "__init__")]
            files[name] = (root, path)
    roots = {files[name][0] for name in IMPORTED_LATE if name in files}
    return {path.relative_to(root).as_posix(): path.read_bytes() for root, path in files.values() if root in roots}
