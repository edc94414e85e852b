"""The outside libraries that do the work of some built-in methods, and their versions on this machine."""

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
UNKNOWN = "of unknown version"

_ASK_HYPRE = "import sys; sys.path[:] = sys.argv[1:]; from bench import peers; print(peers.version('hypre') or '')"
_PATIENCE_SECONDS = 120
"""Longer than hypre is given to start."""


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
    """Return the version that this process would use, or None if it has none. Asking for hypre's starts MPI."""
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
    command = [sys.executable, "-c", _ASK_HYPRE, *map(str, sys.path)]
    try:
        asked = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=_PATIENCE_SECONDS
        )
    except subprocess.TimeoutExpired:
        return None
    last_line = asked.stdout.strip().rpartition("\n")[2]
    return last_line if asked.returncode == 0 and last_line else None
