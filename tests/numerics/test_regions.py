"""Awkward regions."""

import numpy as np
import pytest
import shapely

import bench
from bench import Dirichlet, Problem, Rectangle


def bowl(x, y):
    return 1 + x * x + 2 * y * y - x * y


UNIT = shapely.box(0, 0, 1, 1)
REGIONS = {
    "through nodes": shapely.box(0.25, 0.125, 0.75, 0.875),
    "just inside nodes": shapely.box(0.25 + 1e-12, 0.125 + 1e-12, 0.75 - 1e-12, 0.875 - 1e-12),
    "just outside nodes": shapely.box(0.25 - 1e-12, 0.125 - 1e-12, 0.75 + 1e-12, 0.875 + 1e-12),
    "near nodes": shapely.box(0.25 - 1e-8, 0.125 - 1e-6, 0.75 + 1e-4, 0.875 + 1e-9),
    "diagonal": shapely.Polygon([(0, 0), (1, 0), (0, 1)]),
    "cusp": UNIT - shapely.Point(0, 0).buffer(0.5) - shapely.Point(1, 0).buffer(0.5),
    "slit": UNIT - shapely.box(0.51, 0.3, 0.5101, 2),
    "islands": shapely.Point(0.25, 0.3).buffer(0.2) | shapely.box(0.6, 0.55, 0.93, 0.91),
    "one node": shapely.Point(0.5, 0.5).buffer(0.01),
}


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("method", ["multigrid", "sor", "chebyshev", "direct"])
def test_a_quadratic_is_exact_on_any_region(name, method):
    problem = Problem(name, Rectangle(inside=REGIONS[name]), source=6, boundary=Dirichlet(bowl), exact=bowl)
    result = bench.solve(problem, method, 32, 40, tolerance=1e-12)
    assert result.status == "converged"
    assert result.error_max < 1e-9
    assert result.area == pytest.approx(REGIONS[name].area, abs=2e-3)
    assert np.isnan(result.values).any() or name == "slit"


@pytest.mark.parametrize("inside", [UNIT - shapely.box(0.51, -1, 0.5105, 2), lambda x, y: abs(x - 0.51025) > 2.5e-4])
def test_a_slit_thinner_than_a_cell_separates(inside):
    problem = Problem("slit", Rectangle(inside=inside), source=lambda x, y: x < 0.5, boundary=Dirichlet(0))
    result = bench.solve(problem, "direct", 16)
    assert result.at(0.25, 0.5) < -0.01
    assert not result.u.sel(x=slice(0.52, 1)).any()


@pytest.mark.parametrize(("size", "origin"), [(1e-9, 0), (1e7, 0), (1, 1e5)])
def test_units_do_not_matter(size, origin):
    def poiseuille(size, origin):
        shape = shapely.affinity.affine_transform(REGIONS["cusp"], [size, 0, 0, size, origin, -origin])
        return bench.solve(bench.problems.pipe(shape), M=48, tolerance=1e-12).poiseuille

    assert poiseuille(size, origin) == pytest.approx(poiseuille(1, 0), rel=1e-8)


def test_predicates_and_geometries_agree():
    def centre(inside):
        return bench.solve(
            Problem("disc", Rectangle(inside=inside), source=-1, boundary=Dirichlet(0)), M=21, N=34
        ).values

    def scalar(x, y):
        return True if (x - 0.5) ** 2 + (y - 0.45) ** 2 < 0.16 else False  # noqa: SIM210 (it must fail on arrays)

    expected = centre(shapely.Point(0.5, 0.45).buffer(0.4, quad_segs=4096))
    for inside in (scalar, lambda x, y: np.hypot(x - 0.5, y - 0.45) < 0.4):
        np.testing.assert_allclose(centre(inside), expected, atol=1e-8)
