"""Find the system's hypre library, start it in this process alone, and call it through ctypes.

`hypre` builds its solvers on `library()` and `Handle`. Three things make this harder than loading a library:

- Its file has different names and places on different systems.
- It is usually built on MPI, which ends the whole process if it cannot start. So a trial process starts it first.
- Its integers are 32 or 64 bits wide, depending on the build, and we have no header file to say which.
"""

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
from typing import NamedTuple

import numpy as np

from bench.methods.base import Skip

_LIBRARY_NAMES = ("HYPRE", "HYPRE64", "HYPRE64m")
"""The usual build, and Debian's builds with wide and with mixed indices."""
_SEARCH_PATH_VARIABLES = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "LIBRARY_PATH")
_SYSTEM_FOLDERS = ("/usr/local/lib", "/usr/local/lib64", "/usr/lib64", "/usr/lib", "/opt/homebrew/lib")

_LAUNCHER_PREFIXES = (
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
"""From environment variables that begin so, MPI would take this for one rank of a job, and wait or abort."""
_OPEN_MPI_SINGLE_PROCESS = {"ess_singleton_isolated": "1", "btl": "self", "pml": "ob1", "opal_signal": ""}
"""Open MPI's parameters for a lone process: no launcher, no network, and no signal handlers of its own."""
_MPICH_COMM_SELF = 0x44000001
"""The value of MPI_COMM_SELF in MPICH and the libraries derived from it."""

_TRIAL = "import sys; sys.path[:] = sys.argv[2:]; from bench.methods.libhypre import start; start(sys.argv[1])"
"""The program of the trial process. Its arguments are the library's path, and then this process's `sys.path`."""
_TRIAL_SECONDS = 60
"""A trial that takes longer than this is taken to hang."""
_LONGEST_REASON = 300
"""The most characters of a failed trial's output that are quoted."""

_NOT_CONVERGED = 256
"""The bit of hypre's error code which says that a solver missed its tolerance. That is for the harness to judge."""

Communicator = ctypes.c_int | ctypes.c_void_p
"""An MPI communicator: a pointer in Open MPI, and otherwise an integer."""
IntegerType = type[np.int32] | type[np.int64]


class Library(NamedTuple):
    """hypre, loaded and started."""

    functions: ctypes.CDLL
    communicator: Communicator
    """The MPI communicator that holds this process alone."""
    local_index: IntegerType
    """The type of this build's HYPRE_Int, for counts and local indices."""
    big_index: IntegerType
    """The type of this build's HYPRE_BigInt, for global indices."""


def library() -> Library:
    """Return hypre, which is started at the first call. Raise `Skip` with the reason if it cannot be used."""
    found = _library_or_reason()
    if isinstance(found, str):
        raise Skip(found)
    return found


@functools.cache
def _library_or_reason() -> Library | str:
    """Return hypre, or why it cannot be used. The reason is returned and not raised, so that it is cached too."""
    path = _locate()
    if path is None:
        return "hypre is not installed; on Debian or Ubuntu: apt-get install libhypre-dev"
    command = [sys.executable, "-c", _TRIAL, path, *sys.path]
    try:
        trial = subprocess.run(command, capture_output=True, timeout=_TRIAL_SECONDS, stdin=subprocess.DEVNULL)
    except subprocess.TimeoutExpired:
        return f"hypre ({path}) hangs as it starts here; check its MPI, or build it without"
    if trial.returncode:
        return f"hypre ({path}) cannot start here ({_reason_for_failure(trial)}); check its MPI, or build it without"
    return start(path)


def _reason_for_failure(trial: subprocess.CompletedProcess[bytes]) -> str:
    """Pick out the telling part of a failed trial's output: the end of a Python traceback, or the start of MPI's."""
    output = trial.stderr.decode(errors="replace")
    lines = [line for line in output.splitlines() if line.strip("-* ")]  # MPI frames its messages with rules.
    if not lines:
        return f"exit code {trial.returncode}"
    reason = lines[-1] if "Traceback" in output else " ".join(lines[:2])
    return reason[:_LONGEST_REASON]


# Finding the library.


def _locate() -> str | None:
    """Return the name or the path by which to load hypre.

    On Linux, `find_library` needs a compiler and objdump to find a library outside the loader's cache, or one named
    like Debian's libHYPRE-2.26.0.so. Where it finds none, the folders are searched.
    """
    for name in _LIBRARY_NAMES:
        if found := ctypes.util.find_library(name):
            return found
    for folder in _library_folders():
        for name in _LIBRARY_NAMES:
            if found := _find_in_folder(folder, name):
                return found
    return None


def _library_folders() -> Iterator[Path]:
    """Yield the folders that may hold a shared library, the user's own first."""
    for variable in _SEARCH_PATH_VARIABLES:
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


def _find_in_folder(folder: Path, name: str) -> str | None:
    """Return the path of the shared library `name` in a folder. A version may come before its suffix, or after."""
    shared_library = re.compile(rf"lib{name}([-.][\d.]+)?\.(so|dylib)(\.[\d.]+)?")
    with suppress(OSError):
        # The shortest name comes first. It has no version, and links to the version that is meant.
        for path in sorted(folder.glob(f"lib{name}*"), key=lambda path: (len(path.name), path.name)):
            if shared_library.fullmatch(path.name) and path.is_file():
                return str(path)
    return None


# Starting it.


def start(path: str) -> Library:
    """Load and initialise the hypre at `path`. If its MPI cannot start, that may end this process."""
    launcher_variables = [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]
    hidden = {name: os.environ.pop(name) for name in launcher_variables}
    for name, value in _OPEN_MPI_SINGLE_PROCESS.items():
        os.environ.setdefault(f"OMPI_MCA_{name}", value)
    try:
        functions = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
        communicator = _start_mpi(functions)
    finally:
        os.environ.update(hidden)

    if hasattr(functions, "HYPRE_Initialize"):
        functions.HYPRE_Initialize()
    else:  # This is its name in older versions.
        functions.HYPRE_Init()
    big_index = _big_index_type(functions, communicator)
    return Library(functions, communicator, _index_type(functions), big_index)


def _start_mpi(functions: ctypes.CDLL) -> Communicator:
    """Start the MPI that hypre is linked to, unless it runs already, and return its MPI_COMM_SELF."""
    if not hasattr(functions, "MPI_Init"):
        return ctypes.c_int(0)  # A build without MPI ignores its communicators.
    is_started = ctypes.c_int()
    functions.MPI_Initialized(ctypes.byref(is_started))
    if not is_started.value:
        functions.MPI_Init(None, None)
    if hasattr(functions, "ompi_mpi_comm_self"):
        return ctypes.cast(functions.ompi_mpi_comm_self, ctypes.c_void_p)
    return ctypes.c_int(_MPICH_COMM_SELF)


def _blank_slots(count: int) -> list[ctypes.c_int64]:
    """Return 64-bit integers with all their bits set, for hypre to write into."""
    return [ctypes.c_int64(-1) for _ in range(count)]


def _type_written(slot: ctypes.c_int64) -> IntegerType:
    """Tell the width of the small, non-negative number that hypre has written into a blank slot.

    On a little-endian machine, a 32-bit write leaves the upper half set, so that the slot still reads as negative.
    """
    return np.int64 if slot.value >= 0 else np.int32


def _index_type(functions: ctypes.CDLL) -> IntegerType:
    """Find the width of HYPRE_Int, by having hypre write the four numbers of its version."""
    slots = _blank_slots(4)
    functions.HYPRE_VersionNumber(*map(ctypes.byref, slots))
    return _type_written(slots[0])


def _big_index_type(functions: ctypes.CDLL, communicator: Communicator) -> IntegerType:
    """Find the width of HYPRE_BigInt, by having hypre write the first and last row of a small vector."""
    vector = ctypes.c_void_p()
    functions.HYPRE_IJVectorCreate(communicator, ctypes.c_int64(0), ctypes.c_int64(1), ctypes.byref(vector))
    slots = _blank_slots(2)
    functions.HYPRE_IJVectorGetLocalRange(vector, *map(ctypes.byref, slots))
    functions.HYPRE_IJVectorDestroy(vector)
    return _type_written(slots[0])


# Calling it.


def _to_c(value: object) -> object:
    """Convert an argument for one of hypre's functions. Anything that is a ctypes object already is left alone.

    A tuple becomes an array of HYPRE_Int. An array is passed by its address, so it must be contiguous and of the type
    that hypre expects. An integer is passed in 64 bits, of which a 32-bit build reads the lower half.
    """
    if isinstance(value, Handle):
        return value.pointer
    if isinstance(value, tuple):
        value = np.array(value, library().local_index)
    if isinstance(value, np.ndarray):
        return value.ctypes.data_as(ctypes.c_void_p)
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, int):
        return ctypes.c_int64(value)
    return value


def call(name: str, *args: object) -> None:
    """Call the function HYPRE_<name>, and raise `RuntimeError` if it fails."""
    functions = library().functions
    error_code = getattr(functions, f"HYPRE_{name}")(*map(_to_c, args))
    if not error_code:
        return
    functions.HYPRE_ClearAllErrors()  # Otherwise every later call would return this code too.
    # A solver's breakdown is not raised, since it shows in the answer, which the harness judges.
    if error_code != _NOT_CONVERGED and not name.endswith("Solve"):
        raise RuntimeError(f"HYPRE_{name} failed with code {error_code}")


class Handle:
    """One hypre object, which is destroyed along with this Python object.

    hypre names its functions by the kind of object, and then the action. So `Handle("StructGrid", ...)` calls
    HYPRE_StructGridCreate, and `handle("Assemble")` then calls HYPRE_StructGridAssemble on the new object.
    """

    keeps_alive: "Handle | None" = None
    """Another object that this one points to within hypre, and that must therefore not be destroyed first."""

    def __init__(self, kind: str, *args: object) -> None:
        self.kind = kind
        self.pointer = ctypes.c_void_p()
        call(f"{kind}Create", *args, ctypes.byref(self.pointer))
        finalizer = weakref.finalize(self, call, f"{kind}Destroy", self.pointer)
        finalizer.atexit = False  # type: ignore[misc]

    def __call__(self, action: str, *args: object) -> None:
        call(self.kind + action, self, *args)

    def set(self, **settings: float) -> None:
        """Call Set<Name> for each keyword, in order. Give a float where hypre takes a real, and an int elsewhere."""
        for name, value in settings.items():
            self(f"Set{name}", value)

    def c_function(self, action: str) -> object:
        """Return the pointer to one of this kind's functions, to be passed to hypre as a callback."""
        return getattr(library().functions, f"HYPRE_{self.kind}{action}")
