"""Fluxes and quantities are as trustworthy as the field, or the result says that they are not."""

import math
import warnings

import numpy as np
import pytest
from shapely import LineString, box

import bench
from bench import Axisymmetric, Convective, Dirichlet, Flux, Materials, Problem, Rectangle
from kernels.multigrid.blackbox.grids import Grids
from tests.answers.test_studies import said
from tests.answers.test_verdicts import solved, verdict
from tests.numerics.test_walls import disc

FLUXES = {"cold": lambda result: result.flux("x_min"), "hot": lambda result: result.flux("x_max")}


def wall(foam, offset, **quantities):
    """Return copper, foam and copper in series, and the heat that crosses them."""
    problem = Problem(
        "wall",
        Rectangle(),
        k=Materials(400, [(box(0.4, 0, 0.6, 1), foam)]),
        boundary={"x_min": Dirichlet(offset), "x_max": Dirichlet(offset + 1), "y": Flux(0)},
        quantities=FLUXES | quantities,
    )
    return problem, 1 / (0.8 / 400 + 0.2 / foam)


@pytest.mark.parametrize("offset", [0, 300, -1e4])
@pytest.mark.parametrize(("method", "M"), [("multigrid", 512), ("fmg", 90), ("cg(preconditioner=multigrid)", 75)])
def test_a_flux_is_right_whatever_constant_is_added(offset, method, M):
    problem, heat = wall(0.02, offset)
    result = bench.solve(problem, method, M)
    assert (-result.cold, result.hot) == pytest.approx((heat, heat), rel=1e-4)
    assert result.status == "converged" and result.message == ""


@pytest.mark.parametrize("offset", [0, 300])
def test_the_same_round_a_body_and_on_a_cooled_tube(offset):
    rod = Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.95), bodies={"rod": disc(0, 0, 0.2)})
    lagged = Problem(
        "lagged",
        rod,
        k=Materials(0.02, [(disc(0, 0, 0.5), 400)]),
        boundary={"wall": Dirichlet(offset), "rod": Dirichlet(offset + 1)},
    )
    tube = Problem(
        "tube",
        Axisymmetric((1, 2)),
        k=Materials(400, [(box(1.5, 0, 2, 1), 0.02)]),
        boundary={"r_min": Convective(1e5, offset + 1), "r_max": Convective(10, offset), "z": Flux(0)},
    )
    for problem, side in ((lagged, "rod"), (tube, "r_min")):
        exact = bench.solve(problem, "direct", 200, tolerance=1e-14).flux(side)
        assert bench.solve(problem, M=200).flux(side) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("method", ["multigrid", "direct", "pyamg", "cg"])
@pytest.mark.parametrize("offset", [0, 300, 1e6])
@pytest.mark.parametrize("foam", [0.02, 1e-6, 1e-9, 1e-14])
def test_a_flux_that_is_off_is_named_and_the_bound_holds(foam, offset, method):
    problem, heat = wall(foam, offset)
    result = bench.solve(problem, method, 60, 44, max_iterations=3000)
    error = max(abs(result.cold / heat + 1), abs(result.hot / heat - 1))
    assert result.status == "converged" or method in ("pyamg", "cg")
    assert error <= 1e-4 or result.status != "converged" or "fluxes may be" in result.message
    assert error <= 1.1 * result.flux_error + 1e-9 or result.flux_error > 0.5


@pytest.mark.parametrize("foam", [1e-6, 1e-9])
def test_what_doubles_cannot_give_is_neither_zero_nor_judged(foam):
    problem, _ = wall(foam, 300, middle=lambda result: result.at(0.5, 0.5))
    ds = solved(problem, "multigrid", [32, 64, 128, 256])
    for name in FLUXES:
        found = verdict(ds, name)
        assert found.inexact and not found.grid_independent and not found.round_off
    assert "zero" not in said(ds) and "doubles cannot hold" in said(ds) and "hot of wall is" in said(ds)
    assert verdict(ds, "middle").grid_independent


def test_a_loose_tolerance_withholds_the_verdict_on_a_flux():
    problem, _ = wall(0.02, 300)
    ds = solved(problem, "multigrid", [32, 64, 128], tolerance=1e-4)
    assert not verdict(ds, "hot", accuracy=0.5).grid_independent and "tighten the tolerance" in said(ds)
    assert verdict(solved(problem, "multigrid", [32, 64, 128]), "hot").grid_independent


def test_no_flow_is_still_zero():
    sealed = Problem(
        "sealed",
        Rectangle(bodies={"fence": LineString([(0.4, 0), (0.6, 1)])}),
        k=400,
        boundary={"x_min": Dirichlet(300), "x_max": Dirichlet(301), "y": Flux(0), "fence": Flux(0)},
        quantities=FLUXES,
    )
    text = said(solved(sealed, "multigrid", [16, 32, 64]))
    assert text.count("it is zero on every grid") == 2 and "fluxes" not in text


def test_an_iteration_limit_that_only_the_fluxes_would_pass_changes_no_status():
    problem, _ = wall(0.02, 300)
    needed = int(bench.solve(problem, M=256).iterations)
    short = bench.solve(problem, M=256, max_iterations=needed - 1)
    assert short.status == "converged" and "fluxes may be off" in short.message


def test_a_loose_tolerance_allows_a_tenth_of_the_range_at_most():
    warm = Problem("warm", Rectangle(), source=-100, boundary=Dirichlet(300), start=300)
    result = bench.solve(warm, M=512, tolerance=1e-4)
    assert result.iterations > 0 and result.at(0.5, 0.5) == pytest.approx(307.37, abs=0.1)
    slow = bench.solve(warm, "gauss_seidel", 64, tolerance=1e-3)
    assert slow.status == "converged" and 0.09 < slow.iteration_error <= 0.1
    assert "off by 10% of the solution's range" in slow.message
    assert 0.1 < bench.solve(warm, "gauss_seidel", 64, tolerance=0.3).iteration_error <= 0.3


@pytest.mark.parametrize(("cycle", "expected"), [("auto", "VW"), ("V", "V"), ("F", "F"), ("W", "W")])
def test_a_cycle_that_is_named_is_the_one_that_runs(cycle, expected, monkeypatch):
    method, shapes, correct = f"multigrid(cycle={cycle})", set(), Grids.compute_correction
    monkeypatch.setattr(
        Grids, "compute_correction", lambda grids, *how: shapes.add(grids.cycle_type) or correct(grids, *how)
    )
    result = bench.solve("rotated_anisotropy", method, 256)
    shapes.clear()  # the exact solution has had cycles of its own
    assert result.status == "converged" and result.history[-1] <= 1e-8
    assert shapes == set(expected)


@pytest.mark.parametrize("M", [32, 75])
def test_cg_takes_no_more_steps_than_the_cycles_that_precondition_it(M):
    problem = "random_medium(kind=two_phase)"
    alone, under_cg = (bench.solve(problem, method, M) for method in ("multigrid", "cg(preconditioner=multigrid)"))
    assert under_cg.iterations <= alone.iterations + 2


@pytest.mark.parametrize("method", ["multigrid", "direct"])
def test_a_fin_that_passes_between_the_nodes(method):
    fin = Problem(
        "fin",
        Rectangle(inside=box(0, 0.43, 0.5, 0.431)),
        k=400,
        boundary={"x_min": Dirichlet(1), "wall": Convective(10, 0)},
    )
    with warnings.catch_warnings(action="error"):
        result = bench.solve(fin, method, 256)
    decay = math.sqrt(2 * 10 / (400 * 0.001))
    assert result.status == "converged" and np.isfinite(result.iteration_error)
    assert result.flux("x_min") == pytest.approx(400 * 0.001 * decay * math.tanh(decay * 0.5), rel=2e-4)
    assert result.area == pytest.approx(5e-4)
