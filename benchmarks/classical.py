"""SSOR, line SOR and CG with incomplete Cholesky at 256², beside what PyAMG, SciPy and ilupp offer."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, cg, spilu

from bench.problems.system import System
from benchmarks.measure import Row, Solver, discretised, in_turns, ms
from benchmarks.sweeps import our_rate, rate_text, timed_rate

_M = 256
_TOLERANCE = 1e-8
_MOST_CG_ITERATIONS = 1000

Factoriser = Callable[[Any], Callable[[np.ndarray], np.ndarray]]
"""Takes a sparse matrix, and returns the function that applies its incomplete factors."""


def _pyamg_symmetric(problem: str) -> Callable[[], float]:
    """PyAMG's symmetric Gauss-Seidel sweep, which has no ω to apply. Both ways count as one update, as ours do."""
    from pyamg.relaxation.relaxation import gauss_seidel

    system = discretised(problem, _M)
    x = np.ones(len(system.rhs))
    return timed_rate(50 * len(x), lambda: gauss_seidel(system.matrix, x, system.rhs, iterations=50, sweep="symmetric"))


def _banded_loop() -> Callable[[], float]:
    """Line SOR on the square, by one call of SciPy's banded solver for each line."""
    sweeps = 10
    u = np.ones((_M + 1, _M + 1))
    rhs = np.ones((_M + 1, _M - 1))
    bands = np.repeat([[-1.0], [4.0], [-1.0]], _M - 1, axis=1)

    def work() -> None:
        for _ in range(sweeps):
            for i in range(1, _M):
                b = rhs[i] + u[i - 1, 1:-1] + u[i + 1, 1:-1]
                line = solve_banded((1, 1), bands, b, overwrite_b=True, check_finite=False)
                u[i, 1:-1] += 1.9 * (line - u[i, 1:-1])

    return timed_rate(sweeps * (_M - 1) ** 2, work)


def _superlu(matrix: Any, drop: float) -> Callable[[np.ndarray], np.ndarray]:
    options = {"SymmetricMode": True}
    factors = spilu(matrix.T, drop, 30, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return factors.solve


def _factorisers() -> dict[str, Factoriser]:
    """Return every incomplete factorisation that is installed, each at several settings."""
    found: dict[str, Factoriser] = {
        f"`spilu`, drop {drop:g}": partial(_superlu, drop=drop) for drop in (1e-2, 1e-3, 1e-4, 1e-5)
    }
    try:
        import ilupp
    except ImportError:
        return found
    found["ilupp's IC(0)"] = ilupp.IChol0Preconditioner
    for fill in (2, 5, 10, 20):
        for threshold in (0, 1e-4):
            name = f"ilupp's ICT, fill {fill}, drop {threshold:g}"
            found[name] = partial(ilupp.ICholTPreconditioner, add_fill_in=fill, threshold=threshold)
    return found


def _scipy_cg(system: System, factorise: Factoriser) -> float:
    """Return the seconds to factorise and solve, or infinity if the answer misses the tolerance."""
    matrix = system.matrix
    rhs = system.rhs
    started = time.perf_counter()
    preconditioner = LinearOperator(matrix.shape, factorise(matrix), dtype=float)
    x, _ = cg(matrix, rhs, rtol=_TOLERANCE, maxiter=_MOST_CG_ITERATIONS, M=preconditioner)
    seconds = time.perf_counter() - started
    return seconds if system.residual(x) < 2 * _TOLERANCE else np.inf


def against_peers() -> Iterator[Row]:
    for problem in ("square_laplace", "pipe(shape=circle)"):
        ours, peer = in_turns(our_rate(problem, "ssor", _M), _pyamg_symmetric(problem))
        beside = f"PyAMG's symmetric sweep {rate_text(peer)}"
        yield Row(f"`ssor`, `{problem}`, {_M}²", rate_text(ours), beside, ours / peer, 10)

    methods = ("line_sor", "line_sor(along=0)", "line_sor(zebra=True)")
    *by_method, peer = in_turns(*(our_rate("square_laplace", method, _M) for method in methods), _banded_loop())
    for method, ours in zip(methods, by_method, strict=True):
        beside = f"a loop over `solve_banded` {rate_text(peer)}"
        yield Row(f"`{method}`, `square_laplace`, {_M}²", rate_text(ours), beside, ours / peer, 5)

    for problem in ("square_laplace", "pipe", "mixed_plate"):
        system = discretised(problem, _M)
        peers = {name: partial(_scipy_cg, system, factorise) for name, factorise in _factorisers().items()}
        best = min(peers, key=lambda name: min(peers[name](), peers[name]()))
        solver = Solver(system, "cg(preconditioner=ic)")
        ours, peer = in_turns(solver, peers[best])
        yield Row(
            f"`cg(preconditioner=ic)`, `{problem}`, {_M}²",
            f"{ms(ours)}, {solver.result.iterations} iterations",
            f"SciPy's `cg` with {best}: {ms(peer)}",
            ours / peer,
            most=0.5,
        )
