"""Decide from the call stack, and from a file's place, whether an access is one of the user's dependencies."""

import os
import re
import sys
from enum import Enum, auto
from functools import cache
from types import FrameType

from bench.ownership import is_own_file
from kernels.cache import cache_folder

_BYSTANDERS = (
    *("tokenize", "linecache", "numba", "llvmlite", "ctypes.util", "platform", "threadpoolctl"),
    *("bench.cluster", "bench.changes", "bench.study", "bench.methods", "bench.peers", "bench.machine", "kernels"),
)
"""They read source files to quote or to digest them, load compiled code, or look at the machine."""
_CALLING_THE_USER = ("bench.cluster.runner", "bench.cluster.shipping", "bench.methods.custom")
_FILE_READERS = (
    *("os", "pathlib", "collections.abc", "codecs", "contextlib", "ctypes", "sqlite3", "configparser", "xml"),
    *("gzip", "bz2", "lzma", "zipfile", "tarfile", "numpy", "scipy.io", "pandas.io", "PIL", "tifffile"),
    "bench.problems",
)
"""They open the file that their caller names."""

_CODE = re.compile(r"\.(py|pyd|dll|dylib|so[.\d]*)$")
_NOT_FILES = ("/proc/", "/sys/", "/dev/")
_SHARED_MEMORY = "/dev/shm/"
_SYSTEM = (
    *(f"/{top}/" for top in ("etc", "bin", "sbin", "lib", "lib64", "System")),
    *(f"/usr/{folder}/" for folder in ("share", "lib", "lib64", "bin", "sbin")),
    sys.executable,
)


class Caller(Enum):
    USER = auto()
    """The user's code, by itself or through a plain reader of files."""
    LIBRARY = auto()
    """A library at work for the user's code."""
    BYSTANDER = auto()
    """Something that is loading, or looking around."""


def _is_in(module: str, packages: tuple[str, ...]) -> bool:
    return any(module == package or module.startswith(f"{package}.") for package in packages)


def caller(frame: FrameType | None, listing: bool = False) -> Caller:
    """Look up the stack as far as the user's code. `listing` says that the call lists a folder, as imports do."""
    found = Caller.USER
    while frame is not None:
        file = frame.f_code.co_filename
        if is_own_file(file) and file != "<string>":
            return found
        module = str(frame.f_globals.get("__name__"))
        is_loading = frame.f_code.co_name == "<module>" and module != "__main__"
        if is_loading or (listing and "importlib" in module):
            return Caller.BYSTANDER
        if _is_in(module, _BYSTANDERS) and module not in _CALLING_THE_USER:
            return Caller.BYSTANDER
        if not _is_in(module, _FILE_READERS):
            found = Caller.LIBRARY
        frame = frame.f_back
    return Caller.LIBRARY


def is_from_user(frame: FrameType | None) -> bool:
    """Say whether the user's own line asks for an environment variable, through nothing but `os`."""
    while frame is not None and (
        frame.f_globals.get("__name__") in ("os", "collections.abc") or frame.f_code.co_name == "expandvars"
    ):
        frame = frame.f_back
    return frame is not None and is_own_file(frame.f_code.co_filename)


@cache
def _kernel_cache() -> str:
    return f"{cache_folder()}{os.sep}"


def is_data(path: str, by: Caller) -> bool:
    """Say whether an absolute path may hold the user's data.

    Libraries read their own files from the system's folders and from installed packages, and those differ between
    machines. So a file there counts only if the user's code opens it.
    """
    if path.startswith(_kernel_cache()) or (path.startswith(_NOT_FILES) and not path.startswith(_SHARED_MEMORY)):
        return False
    if path.startswith(_SYSTEM) or not is_own_file(path):
        return by is Caller.USER and not _CODE.search(path)
    return True
