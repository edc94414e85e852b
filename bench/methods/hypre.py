"""The hypre peers: PFMG, SMG and BoomerAMG."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.methods.base import METHODS, Answer, Control, Job, Method, Skip
from bench.methods.libhypre import Handle, library

if TYPE_CHECKING:
    from bench.problems.system import System

_CONTROLS = (Control.TOLERANCE, Control.ITERATION_LIMIT)
_PARCSR = 5555


class _Structured:
    """A system in hypre's structured format, whose first index is our second."""

    def __init__(self, system: "System") -> None:
        from kernels.stencil import OFFSETS

        communicator, stencil = library().communicator, system.stencil.expanded()
        periods = tuple(size * int(wraps) for size, wraps in zip(stencil.shape, stencil.periodic, strict=True))
        if stencil.pole or stencil.singular:
            raise Skip("hypre's structured solvers take neither a polar axis nor a singular operator")
        if any(period & (period - 1) for period in periods):
            raise Skip("hypre's structured solvers coarsen a periodic direction only if its length is a power of two")
        self.box = ((1, 1), stencil.shape[::-1])
        self.grid = Handle("StructGrid", communicator, 2)
        self.grid("SetExtents", *self.box)
        self.grid("SetPeriodic", periods[::-1])
        self.grid("Assemble")
        kept = [k for k in range(len(stencil.couplings)) if not system.symmetric or OFFSETS[k] < (0, 0)]
        self.stencil = Handle("StructStencil", 2, len(kept) + 1)
        for entry, offset in enumerate([(0, 0), *(OFFSETS[k] for k in kept)]):
            self.stencil("SetElement", entry, offset[::-1])
        centre = np.where(stencil.diagonal > 0, stencil.diagonal, np.median(stencil.diagonal[stencil.unknown]))
        values = np.stack([centre, *(-stencil.couplings[k] * stencil.diagonal for k in kept)], axis=-1)
        self.matrix = Handle("StructMatrix", communicator, self.grid, self.stencil)
        self.matrix("SetSymmetric", int(system.symmetric))
        self.matrix("Initialize")
        self.matrix("SetBoxValues", *self.box, len(kept) + 1, tuple(range(len(kept) + 1)), values)
        self.matrix("Assemble")
        self.rhs, self.x = (Handle("StructVector", communicator, self.grid) for _ in range(2))
        start = np.zeros(stencil.shape) if system.start_field is None else system.start_field
        for vector, field in ((self.rhs, stencil.rhs * stencil.diagonal), (self.x, start)):
            vector("Initialize")
            vector("SetBoxValues", *self.box, field)
            vector("Assemble")

    def answer(self, shape: tuple[int, ...]) -> np.ndarray:
        self.x("GetBoxValues", *self.box, field := np.empty(shape))
        return field


class _Sparse:
    """A system in hypre's general format."""

    def __init__(self, system: "System") -> None:
        from kernels.direct import regular

        hypre, matrix = library(), regular(system.stencil)
        size = matrix.shape[0]
        self._rows, counts = np.arange(size, dtype=hypre.big_index), np.diff(matrix.indptr).astype(hypre.index)
        self._parts = [Handle("IJMatrix", hypre.communicator, 0, size - 1, 0, size - 1)]
        self._parts += [Handle("IJVector", hypre.communicator, 0, size - 1) for _ in range(2)]
        contents = [
            (counts, self._rows, matrix.indices.astype(hypre.big_index), matrix.data),
            (self._rows, system.rhs),
            (self._rows, system.start),
        ]
        self.matrix, self.rhs, self.x = pointers = [ctypes.c_void_p() for _ in range(3)]
        for part, content, pointer in zip(self._parts, contents, pointers, strict=True):
            part("SetObjectType", _PARCSR)
            part("Initialize")
            part("SetValues", size, *content)
            part("Assemble")
            part("GetObject", ctypes.byref(pointer))

    def answer(self, shape: tuple[int, ...]) -> np.ndarray:
        self._parts[2]("GetValues", len(self._rows), self._rows, values := np.empty(len(self._rows)))
        return values


def _accelerated(job: Job, cycles: Handle, family: str) -> Handle:
    """Put single cycles under CG, or on an unsymmetric matrix under BiCGStab."""
    functions, symmetric = library().functions, job.system.symmetric
    cycles.set(MaxIter=1, Tol=0.0)
    solver = Handle(family + ("PCG" if symmetric else "BiCGSTAB"), library().communicator)
    solver("SetPrecond", *(getattr(functions, f"HYPRE_{cycles.kind}{step}") for step in ("Solve", "Setup")), cycles)
    solver.needs = cycles
    if symmetric:
        solver.set(TwoNorm=1)
    return solver


def _ready(job: Job, solver: Handle) -> Callable[[], Answer]:
    given, job.limit = job.prepared, min(job.limit, 500)
    operands = (given.matrix, given.rhs, given.x)
    solver.set(MaxIter=job.limit, Tol=job.tolerance)
    solver("Setup", *operands)

    def solve() -> Answer:
        solver("Solve", *operands)
        solver("GetNumIterations", count := np.zeros(1, library().index))
        return Answer(given.answer(job.system.stencil.shape), max(int(count[0]), 1))

    return solve


def _structured(kind: str, job: Job) -> Callable[[], Answer]:
    stencil, cycles = job.system.stencil, Handle(f"Struct{kind}", library().communicator)
    cycles.set(NumPreRelax=1, NumPostRelax=1)
    if kind == "PFMG":  # five-point coarse operators with red-black smoothing are its fastest where they apply
        plain = not (stencil.nine_point or stencil.jumps)
        cycles.set(
            RAPType=int(plain),
            RelaxType=(3 if stencil.constant else 2) if plain else 1,
            SkipRelax=int(stencil.constant),
        )
    else:
        cycles.set(MemoryUse=0)
    if job.system.start_field is None or not stencil.constant:
        cycles("SetZeroGuess")
    # Alone, the cycles are slow on varying anisotropy and on cut regions.
    return _ready(job, cycles if stencil.constant else _accelerated(job, cycles, "Struct"))


def _algebraic(job: Job) -> Callable[[], Answer]:
    cycles: Any = Handle("BoomerAMG")
    # hypre's advice for two dimensions: HMIS, extended+i interpolation, and Gauss-Seidel forwards and then back.
    cycles.set(CoarsenType=10, InterpType=6, PMaxElmts=4, StrongThreshold=0.25, RelaxOrder=0, KeepTranspose=1)
    for leg, smoother in ((1, 3), (2, 4)):
        cycles("SetCycleRelaxType", smoother, leg)
    return _ready(job, _accelerated(job, cycles, "ParCSR"))


@METHODS.add()
def hypre_pfmg() -> Method:
    """hypre's structured multigrid, under a Krylov method unless coefficients are constant; needs libHYPRE."""
    return Method("", partial(_structured, "PFMG"), _Structured, memory=400, controls=_CONTROLS)


@METHODS.add()
def hypre_smg() -> Method:
    """hypre's semi-coarsening multigrid with line smoothing, accelerated likewise; needs libHYPRE."""
    return Method("", partial(_structured, "SMG"), _Structured, memory=600, controls=_CONTROLS)


@METHODS.add()
def hypre_boomeramg() -> Method:
    """hypre's algebraic multigrid, under CG or BiCGStab; needs libHYPRE."""
    return Method("", _algebraic, _Sparse, memory=900, controls=_CONTROLS)
