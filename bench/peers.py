"""The *peers*: the outside libraries that do the work of some built-in methods, and their versions on this machine.

A peer's version is stored with each of its results (`bench.provenance`), since another version may give other counts.
"""

import ctypes
import subprocess
import sys
from importlib import metadata

from bench.methods import libhypre
from bench.methods.base import Skip

BY_METHOD = {
    "direct": "SciPy",
    "fft": "SciPy",
    "pyamg": "PyAMG",
    "hypre_pfmg": "hypre",
    "hypre_smg": "hypre",
    "hypre_boomeramg": "hypre",
}
"""The peer behind each built-in method that has one. Except for hypre, its name in lower case is that on PyPI."""
UNKNOWN = "of unknown version"
"""Stands after a peer's name in place of its version."""

_PRINT_HYPRE_VERSION = (
    "import sys; sys.path[:] = sys.argv[1:]; from bench import peers; print(peers.version('hypre') or '')"
)
"""A script for a child process, which gets this one's `sys.path` as its arguments."""
_CHILD_TIMEOUT_SECONDS = 120
"""The time allowed to that script. It exceeds the time that `libhypre` allows for its own trial start of hypre."""


def _hypre_version() -> str | None:
    try:
        library = libhypre.library()
    except Skip:
        return None
    # A build's integers are 32 or 64 bits wide. Either kind fits in a 64-bit slot that starts at zero.
    major, minor, patch, single = (ctypes.c_int64(0) for _ in range(4))
    library.functions.HYPRE_VersionNumber(*map(ctypes.byref, (major, minor, patch, single)))
    return f"{major.value}.{minor.value}.{patch.value}"


def version(peer: str) -> str | None:
    """Return the version of a peer that this process would use, or None if the peer is not installed.

    For hypre, this loads the library and starts MPI. A process that runs no tasks should call `installed_version`.
    """
    if peer == "hypre":
        return _hypre_version()
    try:
        return metadata.version(peer.lower())
    except metadata.PackageNotFoundError:
        return None


def installed_version(peer: str) -> str | None:
    """Return the version that a new process would use, without loading the library into this one."""
    if peer != "hypre":
        return version(peer)
    command = [sys.executable, "-c", _PRINT_HYPRE_VERSION, *map(str, sys.path)]
    try:
        child = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=_CHILD_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        return None
    last_line = child.stdout.strip().rpartition("\n")[2]
    if child.returncode != 0 or not last_line:
        return None
    return last_line
