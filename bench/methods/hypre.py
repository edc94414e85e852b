"""The three solvers of the hypre library that ours are compared with: PFMG, SMG and BoomerAMG. All are self-stopping.

Copying the system into hypre's format is not timed. hypre's own `Setup` and `Solve` are. `libhypre` loads the library,
and its `Handle` spells hypre's C functions: `grid("Assemble")` on a "StructGrid" calls `HYPRE_StructGridAssemble`.
"""

import ctypes
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bench.methods.base import METHODS, Answer, Control, Job, Method, Skip, Solve
from bench.methods.libhypre import Handle, library

if TYPE_CHECKING:
    from bench.problems.system import System
    from kernels.stencil import Stencil

_CONTROLS = (Control.TOLERANCE, Control.ITERATION_LIMIT)
_MOST_ITERATIONS = 500
"""hypre is never allowed more iterations than this, whatever the study's limit."""
_DIMENSIONS = 2

# hypre's codes for the type of a general matrix, and for the choices that PFMG and BoomerAMG offer.
_PARCSR = 5555

_PFMG_GALERKIN = 0
_PFMG_FIVE_POINT_COARSE_OPERATORS = 1
_PFMG_WEIGHTED_JACOBI = 1
_PFMG_SYMMETRIC_RED_BLACK = 2
_PFMG_UNSYMMETRIC_RED_BLACK = 3

_AMG_HMIS_COARSENING = 10
_AMG_EXTENDED_PLUS_I_INTERPOLATION = 6
_AMG_FORWARD_GAUSS_SEIDEL = 3
_AMG_BACKWARD_GAUSS_SEIDEL = 4
_AMG_DOWN_CYCLE = 1
_AMG_UP_CYCLE = 2


def _reversed(pair: tuple[int, ...]) -> tuple[int, ...]:
    """Turn our (i, j) into hypre's (j, i). Its first index runs fastest in memory, and our second does."""
    return pair[::-1]


class _StructuredSystem:
    """A system in hypre's structured ("Struct") format, for PFMG and SMG: a stencil at every node of the box."""

    def __init__(self, system: "System") -> None:
        self._communicator = library().communicator
        stencil = system.stencil.expanded()
        if stencil.pole or stencil.singular:
            raise Skip("hypre's structured solvers take neither a polar axis nor a singular operator")
        periods = _periods(stencil)

        self._shape = stencil.shape
        self._corners = ((1, 1), _reversed(stencil.shape))
        """The first and the last node of the box."""
        self._grid = Handle("StructGrid", self._communicator, _DIMENSIONS)
        self._grid("SetExtents", *self._corners)
        self._grid("SetPeriodic", _reversed(periods))
        self._grid("Assemble")

        self.matrix = self._new_matrix(stencil, system.symmetric)
        self.rhs = self._new_vector(stencil.rhs * stencil.diagonal)
        self.x = self._new_vector(np.zeros(stencil.shape) if system.start_field is None else system.start_field)

    def _new_matrix(self, stencil: "Stencil", is_symmetric: bool) -> Handle:
        """Return the matrix A, from a stencil in the per-node form, which holds it divided by its diagonal."""
        from kernels.neighbours import OFFSETS

        neighbours = list(range(len(stencil.couplings)))
        if is_symmetric:  # hypre then takes only one of each two opposite neighbours.
            neighbours = [k for k in neighbours if OFFSETS[k] < (0, 0)]
        offsets = [(0, 0), *(OFFSETS[k] for k in neighbours)]
        self._pattern = Handle("StructStencil", _DIMENSIONS, len(offsets))
        for entry, offset in enumerate(offsets):
            self._pattern("SetElement", entry, _reversed(offset))

        # A node that is no unknown has no equation. It is given one, u = 0, with a diagonal of a typical size.
        typical_diagonal = np.median(stencil.diagonal[stencil.unknown])
        diagonal = np.where(stencil.diagonal > 0, stencil.diagonal, typical_diagonal)
        off_diagonals = [-stencil.couplings[k] * stencil.diagonal for k in neighbours]
        entries = np.stack([diagonal, *off_diagonals], axis=-1)

        matrix = Handle("StructMatrix", self._communicator, self._grid, self._pattern)
        matrix("SetSymmetric", int(is_symmetric))
        matrix("Initialize")
        matrix("SetBoxValues", *self._corners, len(offsets), tuple(range(len(offsets))), entries)
        matrix("Assemble")
        return matrix

    def _new_vector(self, field: np.ndarray) -> Handle:
        vector = Handle("StructVector", self._communicator, self._grid)
        vector("Initialize")
        vector("SetBoxValues", *self._corners, field)
        vector("Assemble")
        return vector

    def solution(self) -> np.ndarray:
        """Return `x` as a field on the box."""
        field = np.empty(self._shape)
        self.x("GetBoxValues", *self._corners, field)
        return field


def _periods(stencil: "Stencil") -> tuple[int, ...]:
    """Return each direction's period in nodes, or 0 if it is not periodic. Raise `Skip` if hypre cannot take it."""
    periods = []
    for size, is_periodic in zip(stencil.shape, stencil.periodic, strict=True):
        is_power_of_two = size.bit_count() == 1
        if is_periodic and not is_power_of_two:
            raise Skip("hypre's structured solvers coarsen a periodic direction only if its length is a power of two")
        periods.append(size if is_periodic else 0)
    return tuple(periods)


class _SparseSystem:
    """A system in hypre's general sparse format, for BoomerAMG: one row for each unknown.

    The matrix and the vectors are filled in through hypre's "IJ" interface. Each IJ object owns a "ParCSR" object,
    which is what the solvers take, so the IJ objects must live as long as this does.
    """

    def __init__(self, system: "System") -> None:
        from kernels.direct import nonsingular_matrix

        hypre = library()
        matrix = nonsingular_matrix(system.stencil)
        last_row = matrix.shape[0] - 1
        self._rows = np.arange(matrix.shape[0], dtype=hypre.big_index)
        entries_per_row = np.diff(matrix.indptr).astype(hypre.local_index)
        columns = matrix.indices.astype(hypre.big_index)

        self._ij_matrix = Handle("IJMatrix", hypre.communicator, 0, last_row, 0, last_row)
        self._ij_rhs = Handle("IJVector", hypre.communicator, 0, last_row)
        self._ij_x = Handle("IJVector", hypre.communicator, 0, last_row)
        self.matrix = self._fill(self._ij_matrix, entries_per_row, self._rows, columns, matrix.data)
        self.rhs = self._fill(self._ij_rhs, self._rows, system.rhs)
        self.x = self._fill(self._ij_x, self._rows, system.start)

    def _fill(self, ij_object: Handle, *arrays: np.ndarray) -> ctypes.c_void_p:
        """Pass `arrays` to an IJ object's `SetValues`, for all rows. Return the pointer to its ParCSR object."""
        ij_object("SetObjectType", _PARCSR)
        ij_object("Initialize")
        ij_object("SetValues", len(self._rows), *arrays)
        ij_object("Assemble")
        pointer = ctypes.c_void_p()
        ij_object("GetObject", ctypes.byref(pointer))
        return pointer

    def solution(self) -> np.ndarray:
        """Return `x` as a vector of the unknowns."""
        values = np.empty(len(self._rows))
        self._ij_x("GetValues", len(self._rows), self._rows, values)
        return values


def _with_krylov(multigrid: Handle, interface: str, is_symmetric: bool) -> Handle:
    """Return a CG solver, or BiCGStab for an unsymmetric matrix, with one cycle of `multigrid` as its preconditioner.

    `interface` is hypre's name for the matrix's format: "Struct" or "ParCSR".
    """
    hypre = library()
    multigrid.set(MaxIter=1, Tol=0.0)
    krylov = Handle(interface + ("PCG" if is_symmetric else "BiCGSTAB"), hypre.communicator)
    krylov("SetPrecond", multigrid.c_function("Solve"), multigrid.c_function("Setup"), multigrid)
    krylov.keeps_alive = multigrid
    if is_symmetric:
        krylov.set(TwoNorm=1)  # Test the residual's 2-norm, and not the preconditioner's norm.
    return krylov


def _finish_setup(job: Job[_StructuredSystem] | Job[_SparseSystem], solver: Handle) -> Solve:
    """Give a configured solver the job's limits, have it build its hierarchy, and return the function that solves."""
    equations = job.prepared
    job.limit = min(job.limit, _MOST_ITERATIONS)
    solver.set(MaxIter=job.limit, Tol=job.tolerance)
    solver("Setup", equations.matrix, equations.rhs, equations.x)

    def solve() -> Answer:
        solver("Solve", equations.matrix, equations.rhs, equations.x)
        iterations = np.zeros(1, library().local_index)
        solver("GetNumIterations", iterations)
        return Answer(equations.solution(), max(int(iterations[0]), 1))

    return solve


def _configure_pfmg(pfmg: Handle, stencil: "Stencil") -> None:
    """Choose five-point coarse operators with red-black smoothing, which are PFMG's fastest where they apply."""
    if stencil.nine_point or stencil.jumps:
        coarse_operators = _PFMG_GALERKIN
        smoother = _PFMG_WEIGHTED_JACOBI
    else:
        coarse_operators = _PFMG_FIVE_POINT_COARSE_OPERATORS
        # Without constant coefficients the cycle is a preconditioner, and CG needs that to be symmetric.
        smoother = _PFMG_UNSYMMETRIC_RED_BLACK if stencil.constant else _PFMG_SYMMETRIC_RED_BLACK
    pfmg.set(RAPType=coarse_operators, RelaxType=smoother, SkipRelax=int(stencil.constant))


def _setup_structured(kind: str, job: Job[_StructuredSystem]) -> Solve:
    """Set up V(1, 1) cycles of the structured solver `kind`, which is "PFMG" or "SMG"."""
    stencil = job.system.stencil
    multigrid = Handle(f"Struct{kind}", library().communicator)
    multigrid.set(NumPreRelax=1, NumPostRelax=1)
    if kind == "PFMG":
        _configure_pfmg(multigrid, stencil)
    else:
        multigrid.set(MemoryUse=0)

    # Alone, the cycles are slow on varying anisotropy and on cut regions.
    needs_cg = not stencil.constant
    if needs_cg or job.system.start_field is None:  # A preconditioner always starts from zero.
        multigrid("SetZeroGuess")
    if needs_cg:
        return _finish_setup(job, _with_krylov(multigrid, "Struct", job.system.symmetric))
    return _finish_setup(job, multigrid)


def _setup_boomeramg(job: Job[_SparseSystem]) -> Solve:
    """Set up BoomerAMG as a preconditioner, with the settings that hypre advises for two dimensions."""
    multigrid = Handle("BoomerAMG")
    multigrid.set(
        CoarsenType=_AMG_HMIS_COARSENING,
        InterpType=_AMG_EXTENDED_PLUS_I_INTERPOLATION,
        PMaxElmts=4,  # The most entries in a row of the interpolation.
        StrongThreshold=0.25,  # A coupling is strong if it is this share of its row's largest.
        RelaxOrder=0,  # Smooth the nodes in their natural order.
        KeepTranspose=1,  # Store the restriction, and do not apply the interpolation transposed.
    )
    multigrid("SetCycleRelaxType", _AMG_FORWARD_GAUSS_SEIDEL, _AMG_DOWN_CYCLE)
    multigrid("SetCycleRelaxType", _AMG_BACKWARD_GAUSS_SEIDEL, _AMG_UP_CYCLE)
    return _finish_setup(job, _with_krylov(multigrid, "ParCSR", job.system.symmetric))


@METHODS.add()
def hypre_pfmg() -> Method:
    """hypre's structured multigrid, under a Krylov method unless coefficients are constant; needs libHYPRE."""
    return Method("", partial(_setup_structured, "PFMG"), _StructuredSystem, memory=400, controls=_CONTROLS)


@METHODS.add()
def hypre_smg() -> Method:
    """hypre's semi-coarsening multigrid with line smoothing, accelerated likewise; needs libHYPRE."""
    return Method("", partial(_setup_structured, "SMG"), _StructuredSystem, memory=600, controls=_CONTROLS)


@METHODS.add()
def hypre_boomeramg() -> Method:
    """hypre's algebraic multigrid, under CG or BiCGStab; needs libHYPRE."""
    return Method("", _setup_boomeramg, _SparseSystem, memory=900, controls=_CONTROLS)
