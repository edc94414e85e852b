"""The stated uncertainty covers the truth where a corner or a jump lies between the nodes."""

import numpy as np
import pytest
from shapely import LineString, Point, box

import bench
from bench import Cells, Dirichlet, Flux, Materials, Problem, Rectangle, Split
from benchmarks import coverage
from tests.answers.test_studies import said
from tests.answers.test_verdicts import solved, verdict

LADDER = [32, 64, 128, 256]


def is_covered(found, limit):
    return abs(found.value - limit) <= found.gci_fine * abs(found.value)


@pytest.mark.parametrize("kind", ["split", "electrode", "fence"])
@pytest.mark.parametrize("shift", [0.95, 0.05, -0.05, -0.95])
def test_a_tip_that_every_grid_moves_to_the_same_node(kind, shift):
    tip, height = 0.5 + shift / 256, 0 if kind == "split" else 0.5

    def exact(x, y):
        angle = np.arctan2(y - height, tip - x) % (2 * np.pi)
        return np.sqrt(np.hypot(x - tip, y - height)) * (np.cos if kind == "fence" else np.sin)(angle / 2)

    if kind == "split":
        domain = Rectangle()
        boundary = {"x": Dirichlet(exact), "y_max": Dirichlet(exact), "y_min": Split(Dirichlet(0), tip, Flux(0))}
    else:
        domain = Rectangle(bodies={"line": LineString([(0, 0.5), (tip, 0.5)])})
        boundary = {"x": Dirichlet(exact), "y": Dirichlet(exact), "line": Flux(0) if kind == "fence" else Dirichlet(0)}
    point = (0.625, height + 0.125)
    problem = Problem("tip", domain, boundary=boundary, quantities={"q": lambda result: result.at(*point)})
    found = verdict(solved(problem, "multigrid", LADDER), "q")
    assert is_covered(found, exact(*point)) and found.gci_fine < 0.05 and not found.confirmed


def test_a_shifted_tip_is_allowed_for_though_the_ladder_looks_second_order():
    """At this problem's point, the first-order errors of a fence whose tip is on a node cancel."""
    case = coverage.Draw("tip_of_a_line", 119).case()
    ds = solved(case.problem, "multigrid", [16, 32, 64, 128])
    found, tip = verdict(ds, "q"), case.problem.domain.bodies["line"].bounds[0]
    np.testing.assert_allclose(ds.corner_offset.max(["N"]).squeeze(), 0.5 - tip)
    assert found.order > 1.8 and is_covered(found, case.limit) and found.gci_fine < 0.005 and not found.confirmed


def test_three_values_that_agree_by_chance_give_no_verdict():
    case = coverage.Draw("square_coax", 1015).case()
    ds = solved(case.problem, "multigrid", [38, 75, 150])
    assert np.ptp(ds.q.values[ds.q.notnull()]) < 1e-4 * case.limit < 0.1 * abs(ds.q.max() - case.limit)
    assert not bench.analysis.grid_convergence(ds, "q", 0.001).grid_independent.any()
    assert bench.analysis.grid_convergence(ds, "q", 0.01).grid_independent.all()


@pytest.mark.parametrize(
    ("family", "seed", "sizes"),
    [("round_inclusion", 2009, [16, 24, 32, 48]), ("round_inclusion", 2010, [32, 48, 64, 96])]
    + [("stripline", 2007, [16, 32, 64, 128])],
)
def test_jitter_that_looks_like_second_order_gives_no_false_verdict(family, seed, sizes):
    case = coverage.Draw(family, seed).case()
    ds = solved(case.problem, "multigrid", sizes)
    found = verdict(ds, "q")
    too_coarse = ds.M[(abs(ds.q / case.limit - 1) > 0.01).any(set(ds.q.dims) - {"M"})].max()
    assert abs(found.order - 2) < 0.15 and not found.coarsest_M <= too_coarse


@pytest.mark.parametrize(("k", "limit"), [(3.9, 10.529), (1, 4.546)])
@pytest.mark.parametrize("sizes", [LADDER, LADDER[1:], [128, 256, 512]])
def test_a_microstrip(k, limit, sizes):
    line = Problem(
        "microstrip",
        Rectangle((0, 2000), (0, 2000), bodies={"trace": box(63.5, 127, 190.5, 162)}),
        k=Materials(1, [(box(0, 0, 2000, 127), k)]),
        boundary={"x": Dirichlet(0), "y": Dirichlet(0), "trace": Dirichlet(1)},
        quantities={"C": lambda result: result.flux("trace")},
    )
    ds = solved(line, "multigrid", sizes)
    assert is_covered(verdict(ds, "C"), limit) and "no limit" not in said(ds)


@pytest.mark.parametrize(
    ("data", "on_grid"),
    [
        ({"k": Materials(1, [(box(0.25, -1, 0.5, 0.75), 9)])}, 8),
        ({"k": Cells(np.repeat([[1.0], [5.0]], [15, 45], axis=0))}, 8),
        ({"domain": Rectangle(bodies={"a": box(0.25, 0.25, 0.5, 0.75)})}, 8),
        ({"domain": Rectangle(bodies={"a": LineString([(0.25, 0.5), (0.75, 0.5)])})}, 8),
        ({"domain": Rectangle(inside=box(0.01, 0.01, 0.97, 0.97) - box(0.25, 0.75, 2, 2))}, 8),
        ({"domain": Rectangle(inside=box(0.01, 0.01, 0.97, 0.97) - box(0.25, 0.25, 0.5, 0.75))}, 8),
        ({"boundary": {"x": Dirichlet(0), "y": Split(Flux(0), 0.25, Dirichlet(1))}}, 8),
        ({"k": Materials(1, [(Point(0.5, 0.5).buffer(0.25), 9)])}, None),
        ({"k": lambda x, y: np.where(x < 0.3, 1, 2 + y)}, None),
    ],
)
def test_what_lies_between_the_nodes_is_recorded(data, on_grid):
    problem = Problem("p", **{"domain": Rectangle(), "boundary": Dirichlet(1), **data})
    assert [M for M in (8, 10) if not bench.solve(problem, M=M).off_grid] == ([on_grid] if on_grid else [])


@pytest.mark.parametrize(
    "name", ["annulus", "pipe(shape=circle)", "pipe(shape=astroid)", "mixed_plate", "double_glazing"]
)
def test_smooth_data_and_curved_walls_are_not_off_the_grid(name):
    assert not bench.solve(name, M=21).off_grid


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tip_of_a_line", "heater_on_a_barrier"])
def test_a_sample_of_the_coverage_benchmark(family):
    case = coverage.Draw(family, 1).case()
    table = coverage.judge(case, coverage.solve_all(case))
    judged = table[~table.flagged]
    assert not table.false.any() and (judged.error > judged.uncertainty).sum() <= 0.05 * len(table)


@pytest.mark.parametrize("form", ["function", "materials"])
@pytest.mark.parametrize("edge", [0.0549, 0.064, 0.069, 0.243])
def test_the_edge_of_a_source_that_every_grid_moves_to_the_same_node(edge, form):
    source = (lambda x, y: -1.0 * (x < edge)) if form == "function" else Materials(0, [(box(0, 0, edge, 1), -1)])
    boundary, quantities = {"x": Dirichlet(0), "y": Flux(0)}, {"q": lambda result: result.at(0.5, 0.5)}
    problem = Problem("heater", Rectangle(), source=source, boundary=boundary, quantities=quantities)
    ds = solved(problem, "direct", [16, 32, 64])
    found, limit = verdict(ds, "q"), edge**2 / 4
    assert found.unresolved or (is_covered(found, limit) and found.gci_fine < 0.04)
    assert not found.grid_independent or found.value == pytest.approx(limit, rel=0.01)
    assert "makes no difference" not in said(ds) and "on every grid" not in said(ds)
