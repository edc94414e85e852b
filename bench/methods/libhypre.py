"""The system's hypre, through ctypes: find it, start it in this process alone, and call it."""

import ctypes
import ctypes.util
import functools
import os
import re
import subprocess
import sys
import sysconfig
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.methods.base import Skip

_NOT_CONVERGED = 256
_NAMES = ("HYPRE", "HYPRE64", "HYPRE64m")
"""The usual build, and Debian's builds with wide and with mixed indices."""
_SEARCH_PATHS = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "LIBRARY_PATH")
_SYSTEM_FOLDERS = ("/usr/local/lib", "/usr/local/lib64", "/usr/lib64", "/usr/lib", "/opt/homebrew/lib")
_LAUNCHERS = (
    "SLURM",
    "PMI",
    "OMPI_COMM_WORLD",
    "OMPI_MCA_orte",
    "OMPI_MCA_ess",
    "OMPI_MCA_pmix",
    "PRTE_",
    "HYDRA_",
    "ALPS_",
    "FLUX_",
)
"""Variables from which MPI would conclude that it is one rank of a job, and wait for the rest or abort."""
_ALONE = {"ess_singleton_isolated": "1", "btl": "self", "pml": "ob1", "opal_signal": ""}
_TRIAL = "import sys; sys.path[:] = sys.argv[2:]; from bench.methods.libhypre import start; start(sys.argv[1])"


class Library(NamedTuple):
    """`index` and `big_index` are its types of local and global index, which a build may widen."""

    functions: Any
    communicator: Any
    index: Any
    big_index: Any


def _written_type(write: Any) -> Any:
    """Tell whether a function that writes four small numbers takes them to be 32 or 64 bits wide."""
    slots = [ctypes.c_int64(-1) for _ in range(4)]
    write(*map(ctypes.byref, slots))
    return np.int64 if slots[0].value >= 0 else np.int32


def start(path: str) -> Library:
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(_LAUNCHERS)}
    for name, value in _ALONE.items():  # one process needs no launcher and no network
        os.environ.setdefault(f"OMPI_MCA_{name}", value)
    try:
        functions = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
        communicator: Any = ctypes.c_int(0)
        if hasattr(functions, "MPI_Init"):
            functions.MPI_Initialized(ctypes.byref(started := ctypes.c_int()))
            if not started.value:
                functions.MPI_Init(None, None)
            open_mpi = hasattr(functions, "ompi_mpi_comm_self")
            communicator = (
                ctypes.cast(functions.ompi_mpi_comm_self, ctypes.c_void_p) if open_mpi else ctypes.c_int(0x44000001)
            )
    finally:
        os.environ.update(hidden)
    (functions.HYPRE_Initialize if hasattr(functions, "HYPRE_Initialize") else functions.HYPRE_Init)()
    functions.HYPRE_IJVectorCreate(
        communicator, ctypes.c_int64(0), ctypes.c_int64(1), ctypes.byref(vector := ctypes.c_void_p())
    )
    big_index = _written_type(lambda *slots: functions.HYPRE_IJVectorGetLocalRange(vector, *slots[:2]))
    functions.HYPRE_IJVectorDestroy(vector)
    return Library(functions, communicator, _written_type(functions.HYPRE_VersionNumber), big_index)


def _library_folders() -> Iterator[Path]:
    """Yield the folders that may hold a shared library, the user's own first."""
    for variable in _SEARCH_PATHS:
        for folder in os.environ.get(variable, "").split(os.pathsep):
            if folder:
                yield Path(folder).absolute()
    yield Path(sys.prefix, "lib")
    with suppress(OSError):
        loader_cache = subprocess.run(["/sbin/ldconfig", "-p"], capture_output=True, stdin=subprocess.DEVNULL).stdout
        for path in re.findall(r"=> (.*/libHYPRE.*)", os.fsdecode(loader_cache)):
            yield Path(path).parent
    if architecture := sysconfig.get_config_var("MULTIARCH"):
        yield Path("/usr/lib", architecture)
    yield from map(Path, _SYSTEM_FOLDERS)


def _locate() -> str | None:
    """Return the name or the path by which to load hypre.

    On Linux, `find_library` needs a compiler and objdump to find a library outside the loader's cache, or one named
    like Debian's libHYPRE-2.26.0.so. Where it finds none, the folders are searched.
    """
    for name in _NAMES:
        if found := ctypes.util.find_library(name):
            return found
    for folder in _library_folders():
        for name in _NAMES:
            shared_library = re.compile(rf"lib{name}([-.][\d.]+)?\.(so|dylib)(\.[\d.]+)?")
            with suppress(OSError):
                # The name without a version comes first, since it links to the version that is meant.
                for path in sorted(folder.glob(f"lib{name}*"), key=lambda path: (len(path.name), path.name)):
                    if shared_library.fullmatch(path.name) and path.is_file():
                        return str(path)
    return None


@functools.cache
def _found() -> Library | str:
    """Return hypre, or why it cannot be used. MPI ends a process in which it fails, so another tries it first."""
    path = _locate()
    if path is None:
        return "hypre is not installed; on Debian or Ubuntu: apt-get install libhypre-dev"
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL, path, *sys.path], capture_output=True, timeout=60, stdin=subprocess.DEVNULL
        )
    except subprocess.TimeoutExpired:
        return f"hypre ({path}) hangs as it starts here; check its MPI, or build it without"
    if trial.returncode:
        lines = [line for line in trial.stderr.decode(errors="replace").splitlines() if line.strip("-* ")]
        reason = (
            lines[-1] if "Traceback" in "".join(lines) else " ".join(lines[:2])
        ) or f"exit code {trial.returncode}"
        return f"hypre ({path}) cannot start here ({reason[:300]}); check its MPI, or build it without"
    return start(path)


def library() -> Library:
    if isinstance(found := _found(), str):
        raise Skip(found)
    return found


def _converted(value: Any) -> Any:
    if isinstance(value, Handle):
        return value.pointer
    if isinstance(value, tuple):
        value = np.array(value, library().index)
    if isinstance(value, np.ndarray):
        return value.ctypes.data_as(ctypes.c_void_p)
    return (
        ctypes.c_double(value)
        if isinstance(value, float)
        else ctypes.c_int64(value)
        if isinstance(value, int)
        else value
    )


def call(name: str, *args: Any) -> None:
    functions = library().functions
    code = getattr(functions, f"HYPRE_{name}")(*map(_converted, args))
    if code:
        functions.HYPRE_ClearAllErrors()
    if code & ~_NOT_CONVERGED and not name.endswith("Solve"):  # a solver's breakdown shows in its answer
        raise RuntimeError(f"HYPRE_{name} failed with code {code}")


class Handle:
    """One hypre object, destroyed with its Python owner. `handle(name, ...)` calls one of its functions."""

    needs: Any = None  # another object, which must outlive this one

    def __init__(self, kind: str, *args: Any) -> None:
        self.kind, self.pointer = kind, ctypes.c_void_p()
        call(f"{kind}Create", *args, ctypes.byref(self.pointer))
        weakref.finalize(self, call, f"{kind}Destroy", self.pointer).atexit = False  # type: ignore[misc]

    def __call__(self, name: str, *args: Any) -> None:
        call(self.kind + name, self, *args)

    def set(self, **settings: Any) -> None:
        for name, value in settings.items():
            self(f"Set{name}", value)
