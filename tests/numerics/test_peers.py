"""Outside solvers, and users' own, are judged as ours are."""

import ctypes.util
import functools
import math
import sys
import time

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import bench
from bench.problems.catalogue import PROBLEMS
from tests.numerics.test_multigrid import CATALOGUE

INSEPARABLE = (
    "pipe(",
    "channel_",
    "cylinder_flow",
    "aerofoil",
    "l_shape",
    "motz",
    "kellogg",
    "rotated",
    "double",
    "random",
    "nafems",
)
with_hypre = pytest.mark.skipif(not ctypes.util.find_library("HYPRE"), reason="no hypre")
HYPRE = [pytest.param(f"hypre_{kind}", marks=with_hypre) for kind in ("pfmg", "smg", "boomeramg")]


@functools.cache
def by_multigrid(name):
    """Return a built-in problem, and our own answer to it."""
    problem = PROBLEMS.resolve(name)
    return problem, bench.solve(problem, "multigrid", 40, 32, tolerance=1e-10)


@pytest.mark.parametrize("problem", CATALOGUE)
@pytest.mark.parametrize("method", ["direct", "fft", "pyamg", "pyamg(kind=aggregation)", *HYPRE])
def test_a_peer_agrees_or_says_why_it_does_not_apply(problem, method):
    built, ours = by_multigrid(problem)
    result = bench.solve(built, method, 40, 32, tolerance=1e-10)
    if (method == "fft" and problem.startswith(INSEPARABLE)) or (
        method in ("hypre_pfmg", "hypre_smg") and "aerofoil" in problem
    ):
        assert result.status == "skipped" and method.partition("_")[0] in result.message
    else:
        assert result.status == "converged", result.message
        np.testing.assert_allclose(result.values, ours.values, atol=1e-7 * np.nanmax(np.abs(ours.values)))


def test_a_missing_peer_is_skipped_with_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    result = bench.solve("pipe", "pyamg", 8)
    assert result.status == "skipped" and "pip install pyamg" in result.message


def test_a_users_method_is_warmed_up_and_checked():
    calls = []

    @bench.method
    def mine(system, tolerance, omega):
        time.sleep(0 if calls else 1)  # as if compiling
        calls.append((tolerance, omega))
        answer = spsolve(system.matrix, system.rhs)
        system.rhs[:] = 0
        return answer, 7

    result = bench.solve("annulus", mine, 16, omega=1.2, tolerance=1e-9, repeats=3)
    assert (result.status, result.iterations, result.omega_used) == ("converged", 7, 1.2)
    assert calls == [(1e-9, 1.2)] * 4
    assert round(result.error_mean, 4) == 0.0791
    assert len(result.time_samples) == 3 and result.time == np.median(result.time_samples) < 1


@pytest.mark.parametrize(
    ("function", "status", "words"),
    [
        (lambda system, tolerance: (system.rhs * 0, 1), "false_convergence", "without solving"),
        (lambda system, tolerance: (spsolve(system.matrix, system.rhs) * 1.001, 1), "false_convergence", "residual"),
        (lambda system, tolerance: (system.rhs * math.nan, 1), "diverged", "without bound"),
        (lambda system, max_iterations: (system.rhs * 0, max_iterations), "max_iterations", "limit"),
        (lambda system, max_iterations: (system.rhs * math.nan, max_iterations), "diverged", "without bound"),
        (lambda system, tolerance: (system.rhs[1:], 1), "error", "return 49 real numbers"),
        (lambda system, tolerance: system.rhs, "error", "return (unknowns, iterations)"),
        (lambda system, tolerance: (system.rhs, -1), "error", "iteration count"),
        (lambda system, tolerance: 1 / 0, "error", "ZeroDivisionError"),
        (lambda system, tolerance: sys.exit(3), "error", "SystemExit"),
    ],
)
def test_a_wrong_method_is_never_converged(function, status, words):
    result = bench.solve("pipe", bench.method(function, name="wrong"), 8)
    assert result.status == status and words in result.message
    assert math.isnan(result.iterations) and math.isnan(result.time)


def test_a_label_with_the_option_none_can_be_read_back():
    method = bench.methods.pyamg(accel="none")
    assert bench.solve("pipe", method.name, 16).iterations == bench.solve("pipe", method, 16).iterations


def test_a_parameter_named_omega_in_capitals_takes_the_axis():
    @bench.method
    def mine(system, tolerance, Omega):
        return spsolve(system.matrix, system.rhs), round(10 * Omega)

    assert bench.solve("pipe", mine, 8, omega=1.5).iterations == 15
