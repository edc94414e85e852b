"""Decide from the call stack, and from where a file lies, whether an access is one of the user's dependencies.

`tracker` hears of every file that the process opens, and most are not the user's data: Python imports modules, Numba
loads its cache, and a traceback quotes source lines. The lists here name modules as text, each with all that is below
it, so they must be kept in step when a module of this package is moved.
"""

import functools
import os
import re
import sys
from enum import Enum, auto
from types import FrameType

from bench.ownership import is_own_file
from kernels.cache import cache_folder

_INFRASTRUCTURE = (
    *("tokenize", "linecache", "numba", "llvmlite", "ctypes.util", "platform", "threadpoolctl"),
    *("bench.cluster", "bench.changes", "bench.study", "bench.methods", "bench.peers", "bench.machine", "kernels"),
)
"""Modules that open files for their own ends: to quote or digest source, load compiled code, or inspect the machine."""
_CALLERS_OF_USER_CODE = ("bench.cluster.runner", "bench.cluster.shipping", "bench.methods.custom")
"""The exceptions to `_INFRASTRUCTURE`: the modules that unpickle and call the user's problems and methods.

A user's method may be a function of an installed package. None of the user's files is then on the stack, and these
modules are, but what the function reads still counts.
"""
_CALLER_OF_COMPONENTS = "bench.methods.components"
"""The same for smoothers and preconditioners. The kernels that call this module in turn do not hide what those read."""
_FILE_READERS = (
    *("os", "pathlib", "collections.abc", "codecs", "contextlib", "ctypes", "sqlite3", "configparser", "xml"),
    *("gzip", "bz2", "lzma", "zipfile", "tarfile", "numpy", "scipy.io", "pandas.io", "PIL", "tifffile"),
    "bench.problems",
)
"""Modules that open the file which their caller names. An access through them counts as the caller's own."""

_CODE_FILE = re.compile(r"\.(py|pyd|dll|dylib|so[.\d]*)$")
_PSEUDO_FILE_SYSTEMS = ("/proc/", "/sys/", "/dev/")
_SHARED_MEMORY = "/dev/shm/"
"""This folder holds ordinary files, although it lies under /dev."""
_SYSTEM_PATHS = (
    *(f"/{folder}/" for folder in ("etc", "bin", "sbin", "lib", "lib64", "System")),
    *(f"/usr/{folder}/" for folder in ("share", "lib", "lib64", "bin", "sbin")),
    sys.executable,
)


class Caller(Enum):
    """On whose behalf an access is made."""

    USER = auto()
    """The user's code makes it, directly or through one of the `_FILE_READERS`."""
    LIBRARY = auto()
    """Some other library makes it, while working for the user's code."""
    INFRASTRUCTURE = auto()
    """One of the `_INFRASTRUCTURE` modules makes it, or a library that is being imported. It is no dependency."""


def _is_within(module: str, packages: tuple[str, ...]) -> bool:
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def _is_infrastructure(frame: FrameType, module: str, lists_folder: bool) -> bool:
    """Say whether a frame that is not the user's makes all the accesses beneath it irrelevant."""
    is_being_imported = frame.f_code.co_name == "<module>" and module != "__main__"
    is_searching_for_module = lists_folder and "importlib" in module
    if is_being_imported or is_searching_for_module:
        return True
    return _is_within(module, _INFRASTRUCTURE) and module not in _CALLERS_OF_USER_CODE


def classify_caller(frame: FrameType | None, lists_folder: bool = False) -> Caller:
    """Classify an access by the frames from the one that makes it outwards, as far as the first of the user's own.

    `lists_folder` says that the access is the listing of a folder, which the import system does in its search.
    """
    caller = Caller.USER
    while frame is not None:
        file = frame.f_code.co_filename
        # "<string>" is the file of generated code, such as the `__init__` of any dataclass.
        if is_own_file(file) and file != "<string>":
            return caller
        module = str(frame.f_globals.get("__name__"))
        if module == _CALLER_OF_COMPONENTS:
            return Caller.LIBRARY
        if _is_infrastructure(frame, module, lists_folder):
            return Caller.INFRASTRUCTURE
        if not _is_within(module, _FILE_READERS):
            caller = Caller.LIBRARY
        frame = frame.f_back
    return Caller.LIBRARY


def _only_forwards_to_environ(frame: FrameType) -> bool:
    """Say whether a frame is one such as `os.getenv`, `Mapping.get` or `os.path.expandvars`."""
    return frame.f_globals.get("__name__") in ("os", "collections.abc") or frame.f_code.co_name == "expandvars"


def is_users_environ_access(frame: FrameType | None) -> bool:
    """Say whether it is the user's own code, and not a library, that reads `os.environ` in this frame."""
    while frame is not None and _only_forwards_to_environ(frame):
        frame = frame.f_back
    return frame is not None and is_own_file(frame.f_code.co_filename)


@functools.cache
def _kernel_cache_prefix() -> str:
    return f"{cache_folder()}{os.sep}"


def may_be_users_data(path: str, caller: Caller) -> bool:
    """Say whether an absolute path may hold the user's data.

    Libraries read their own files from the system's folders and from installed packages, and those differ between
    machines. So a file there counts only if the user's code opens it, and then only if it is not code itself.
    """
    if path.startswith(_kernel_cache_prefix()):
        return False
    if path.startswith(_PSEUDO_FILE_SYSTEMS) and not path.startswith(_SHARED_MEMORY):
        return False
    if path.startswith(_SYSTEM_PATHS) or not is_own_file(path):
        return caller is Caller.USER and not _CODE_FILE.search(path)
    return True
