"""Messages name the true cause, and a comparison counts only true changes."""

from dataclasses import replace

import numpy as np
import pytest

import bench
from bench import analysis, problems
from tests.answers.test_verdicts import solved


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ("motz", "the condition changes along a side"),
        ("l_shape", "a wall or a body cuts the region"),
        ("rotated_anisotropy", "skewed tensor"),
        ("graded(kellogg)", "the grid is graded"),
        ("nafems_t4", "Dirichlet, Neumann or periodic sides"),
    ],
)
def test_fft_names_what_keeps_it_from_a_problem(problem, cause):
    result = bench.solve(problem, "fft", 16)
    assert result.status == "skipped" and cause in result.message


@pytest.mark.parametrize("last", [np.inf, np.nan, 1e300])
def test_residuals_that_overflow_are_not_in_another_norm(last):
    exploding = bench.method(lambda system, tolerance: (system.start + 1e200, 2, [1e100, last]), name="exploding")
    result = bench.solve("pipe", exploding, 8)
    assert result.status == "diverged" and "norm" not in result.message


def changes(first, second):
    return analysis.compare(first, second).change.values.tolist()


def test_an_error_norm_may_move_by_the_iteration_error():
    ds = solved("square_laplace", "sor", 32)
    iteration_error = (ds.iteration_error * ds.solution_range).item()
    assert 1e-10 < iteration_error < 1e-7
    assert changes(ds, ds.assign(error_max=ds.error_max + iteration_error)) == [""]
    assert "error_max" in changes(ds, ds.assign(error_max=ds.error_max + 10 * iteration_error))[0]

    unmeasured = ds.assign(iteration_error=ds.iteration_error * np.nan, solution_range=ds.solution_range * np.nan)
    assert changes(unmeasured, ds.assign(error_l2=ds.error_l2 + 1e-10)) == [""]
    # An answer that was far off has changed, although its iteration error explains all of the change.
    far_off = ds.assign(iteration_error=ds.iteration_error + 0.1, error_max=ds.error_max + 0.05)
    assert "error_max" in changes(far_off, ds)[0]


def test_a_quantity_that_stays_zero_has_not_changed():
    odd = replace(problems.dipole(), name="odd", quantities={"middle": lambda result: result.at(0.5, 0.3)})
    first, second = (solved(odd, "sor", 16, omega=1.6, tolerance=tolerance) for tolerance in (1e-6, 1e-7))
    second = second.assign_coords(tolerance=first.tolerance)
    assert first.middle != second.middle and "middle" not in changes(first, second)[0]
    assert "middle" in changes(first, second.assign(middle=second.middle + 1e-4))[0]
