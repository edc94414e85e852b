"""The hypre peer: PFMG on the system's library, through ctypes."""

import ctypes
import ctypes.util
import functools
import os
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.methods.base import METHODS, Answer, Job, Method, Skip

if TYPE_CHECKING:
    from bench.problems.system import System

_NOT_CONVERGED = 256


@functools.cache
def _library() -> tuple[Any, Any]:
    """Return hypre and a communicator of this process alone."""
    path = ctypes.util.find_library("HYPRE")
    if path is None:
        raise Skip("hypre is not installed; on Debian or Ubuntu: apt-get install libhypre-dev")
    # One process needs no launcher and no network.
    for name, value in {"ess_singleton_isolated": "1", "btl": "self", "pml": "ob1", "opal_signal": ""}.items():
        os.environ.setdefault(f"OMPI_MCA_{name}", value)
    library = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
    communicator: Any = ctypes.c_int(0)
    if hasattr(library, "MPI_Init"):
        started = ctypes.c_int()
        library.MPI_Initialized(ctypes.byref(started))
        if not started.value:
            library.MPI_Init(None, None)
        open_mpi = hasattr(library, "ompi_mpi_comm_self")
        communicator = (
            ctypes.cast(library.ompi_mpi_comm_self, ctypes.c_void_p) if open_mpi else ctypes.c_int(0x44000001)
        )
    (library.HYPRE_Initialize if hasattr(library, "HYPRE_Initialize") else library.HYPRE_Init)()
    return library, communicator


def _call(name: str, *args: Any) -> None:
    def convert(value: Any) -> Any:
        if isinstance(value, _Handle):
            return value.pointer
        if isinstance(value, tuple):
            return (ctypes.c_int * len(value))(*value)
        if isinstance(value, np.ndarray):
            return value.ctypes.data_as(ctypes.c_void_p)
        return ctypes.c_double(value) if isinstance(value, float) else value

    library = _library()[0]
    code = getattr(library, f"HYPRE_Struct{name}")(*map(convert, args))
    if code:
        library.HYPRE_ClearAllErrors()
    if code & ~_NOT_CONVERGED:
        raise RuntimeError(f"HYPRE_Struct{name} failed with code {code}")


class _Handle:
    """One hypre object, destroyed with its Python owner. `handle(name, ...)` calls one of its functions."""

    needs: Any = None  # another object, which must outlive this one

    def __init__(self, kind: str, *args: Any) -> None:
        self.kind, self.pointer = kind, ctypes.c_void_p()
        _call(f"{kind}Create", *args, ctypes.byref(self.pointer))
        weakref.finalize(self, _call, f"{kind}Destroy", self.pointer).atexit = False  # type: ignore[misc]

    def __call__(self, name: str, *args: Any) -> None:
        _call(self.kind + name, self, *args)


class _Input:
    """A system in hypre's structured format, whose first index is our second."""

    def __init__(self, system: "System") -> None:
        from kernels.stencil import OFFSETS

        communicator, stencil = _library()[1], system.stencil.expanded()
        periods = tuple(size * wraps for size, wraps in zip(stencil.shape, stencil.periodic, strict=True))
        if stencil.hub or stencil.singular:
            raise Skip("hypre's PFMG takes neither a polar axis nor a singular operator")
        if any(period & (period - 1) for period in periods):
            raise Skip("hypre's PFMG coarsens a periodic direction only if its length is a power of two")
        self.box = ((1, 1), stencil.shape[::-1])
        self.grid = _Handle("Grid", communicator, 2)
        self.grid("SetExtents", *self.box)
        self.grid("SetPeriodic", periods[::-1])
        self.grid("Assemble")
        kept = [k for k in range(len(stencil.couplings)) if not system.symmetric or OFFSETS[k] < (0, 0)]
        self.stencil = _Handle("Stencil", 2, len(kept) + 1)
        for entry, offset in enumerate([(0, 0), *(OFFSETS[k] for k in kept)]):
            self.stencil("SetElement", entry, offset[::-1])
        centre = np.where(stencil.diagonal > 0, stencil.diagonal, np.median(stencil.diagonal[stencil.unknown]))
        values = np.stack([centre, *(-stencil.couplings[k] * stencil.diagonal for k in kept)], axis=-1)
        self.matrix = _Handle("Matrix", communicator, self.grid, self.stencil)
        self.matrix("SetSymmetric", int(system.symmetric))
        self.matrix("Initialize")
        self.matrix("SetBoxValues", *self.box, len(kept) + 1, tuple(range(len(kept) + 1)), values)
        self.matrix("Assemble")
        self.rhs, self.x = (_Handle("Vector", communicator, self.grid) for _ in range(2))
        start = np.zeros(stencil.shape) if system.first is None else system.first
        for vector, field in ((self.rhs, stencil.rhs * stencil.diagonal), (self.x, start)):
            vector("Initialize")
            vector("SetBoxValues", *self.box, field)
            vector("Assemble")


def _setup(job: Job) -> Callable[[], Answer]:
    (library, communicator), given, system = _library(), job.prepared, job.system
    stencil, operands = system.stencil, (given.matrix, given.rhs, given.x)
    solver = cycles = _Handle("PFMG", communicator)
    cycles("SetNumPreRelax", 1)
    cycles("SetNumPostRelax", 1)
    # Five-point coarse operators with red-black smoothing are hypre's fastest where they apply.
    cycles("SetRAPType", int(not stencil.nine_point))
    cycles("SetRelaxType", 1 if stencil.nine_point else 3 if stencil.constant else 2)
    cycles("SetSkipRelax", int(stencil.constant))
    if not stencil.constant:  # alone, PFMG is slow on varying anisotropy and on cut regions
        cycles("SetMaxIter", 1)
        cycles("SetTol", 0.0)
        cycles("SetZeroGuess")
        solver = _Handle("PCG" if system.symmetric else "BiCGSTAB", communicator)
        solver("SetPrecond", library.HYPRE_StructPFMGSolve, library.HYPRE_StructPFMGSetup, cycles)
        solver.needs = cycles
        if system.symmetric:
            solver("SetTwoNorm", 1)
    elif system.first is None:
        cycles("SetZeroGuess")
    job.limit = min(job.limit, 500)
    solver("SetMaxIter", job.limit)
    solver("SetTol", job.tolerance)
    solver("Setup", *operands)

    def solve() -> Answer:
        field, count = np.empty(stencil.shape), ctypes.c_int()
        solver("Solve", *operands)
        solver("GetNumIterations", ctypes.byref(count))
        given.x("GetBoxValues", *given.box, field)
        return Answer(field, max(count.value, 1))

    return solve


@METHODS.add()
def hypre_pfmg() -> Method:
    """hypre's structured multigrid, under a Krylov method unless coefficients are constant; needs libHYPRE."""
    return Method("", _setup, _Input, memory=400, knobs=("tolerance", "limit"))
