"""What a uniform grid misses is named, and what it resolves is not."""

import numpy as np
import pytest
import shapely
from shapely import LineString, Polygon, affinity, box

import bench
from bench import (
    Axisymmetric,
    Cells,
    Convective,
    Dirichlet,
    Flux,
    Mapped,
    Materials,
    Periodic,
    PointSources,
    Polar,
    Problem,
    Rectangle,
    Split,
    Tensor,
)
from bench.problems.discretising import discretise
from tests.answers.test_studies import said
from tests.answers.test_verdicts import solved, verdict
from tests.numerics.test_scheme import LEFT_TO_RIGHT
from tests.numerics.test_walls import disc, solve

THIN = 2e-4
UPWARDS = {"x": Flux(0), "y_min": Dirichlet(0), "y_max": Dirichlet(1)}
EARTHED = Dirichlet(0)


def plate(domain=None, boundary=LEFT_TO_RIGHT, **data):
    return Problem("plate", domain or Rectangle(), boundary=boundary, **data)


def as_function(datum):
    return (lambda x, y: datum(x, y)) if isinstance(datum, Materials) else datum


def parts(default, value, *shapes):
    return Materials(default, [(shape, value) for shape in shapes])


NARROW_DATA = {
    "a heater on a barrier": {
        "k": parts(1, THIN, box(0, 0.5, 1, 0.5 + THIN)),
        "source": parts(0, -1 / THIN, box(0, 0.5 + THIN, 1, 0.5 + 2 * THIN)),
        "boundary": {"x": Flux(0), "y": EARTHED},
    },
    "a cut trace": {"k": parts(1e-12, 400, box(0, 0.3, 0.4995, 0.301), box(0.5005, 0.3, 1, 0.301))},
    "a trace that ends": {"k": parts(1, 400, box(0, 0.3, 0.7, 0.301))},
    "a slot in a bar": {"k": parts(1e-6, 400, box(0, 0.3, 1, 0.8) - box(0.4995, 0.4, 0.5005, 1))},
    "corners that nearly meet": {"k": parts(1, 1e4, box(0, 0.2, 0.499, 0.499), box(0.501, 0.49, 1, 0.8))},
    "discs that nearly meet": {"k": parts(1, 1e4, disc(0.3, 0.5, 0.1995), disc(0.7, 0.5, 0.1995))},
    "a slanted barrier": {"k": parts(1, 1e-5, affinity.rotate(box(0.499, -1, 0.501, 2), 20))},
    "crossing layers": {"k": Materials(1, [(box(0, 0.3, 1, 0.301), 1e4), (box(0.6, 0, 0.601, 1), 1e-4)])},
    "a barrier between unlike media": {
        "k": Materials(1, [(box(0, 0, 0.413, 1), 1e4), (box(0.413, 0, 0.414, 1), 1e-4)]),
        "boundary": {"x_min": Flux(0), "x_max": Convective(5, 2), "y_min": EARTHED, "y_max": Dirichlet(1)},
    },
    "a vein between grid lines": {"k": parts(1, 1e4, box(0, 0.3012, 1, 0.3018)), "boundary": EARTHED, "source": -1},
    "a grain": {"k": parts(1, 1e4, disc(0.51, 0.52, 0.0015))},
    "a film heater": {"source": parts(0, -1e3, box(0, 0.301, 1, 0.302))},
    "a thin sink": {"c": parts(0, 1e4, box(0.301, 0, 0.302, 1))},
    "a wire on the axis": {
        "domain": Axisymmetric(),
        "k": parts(1e-3, 400, box(0, 0, 1e-3, 1)),
        "boundary": {"r_max": Flux(0), "z_min": EARTHED, "z_max": Dirichlet(1)},
    },
    "a thin ring": {"domain": Polar((0.2, 1)), "k": parts(1, 1e-4, box(0.5, 0, 0.501, 7)), "boundary": EARTHED},
    "a coated heater": {
        "domain": Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.95), bodies={"rod": disc(0, 0, 0.3)}),
        "k": parts(1, 1e-3, disc(0, 0, 0.3005)),
        "boundary": {"wall": EARTHED, "rod": Flux(1)},
    },
}
GRAIN = parts(1, 100, box(0.5, 0.5, 0.501, 0.501))
TILES = np.tile(np.pad(np.full((2, 2), 100), 1, constant_values=1), (256, 256))
NARROW = {name: plate(**data) for name, data in NARROW_DATA.items()}
NARROW |= {
    f"{name}, as a function": plate(**{key: as_function(value) for key, value in data.items()})
    for name, data in NARROW_DATA.items()
}
NARROW |= {
    "pixels": plate(k=Cells(TILES)),
    "a grain in xx": plate(k=Tensor(GRAIN, 1)),
    "a grain in yy": plate(k=Tensor(1, GRAIN)),
    "a grain in xy": plate(k=Tensor(200, 200, GRAIN)),
    "a grain within a part": plate(k=Materials(1, [(box(0.2, 0.2, 0.8, 0.8), GRAIN)])),
    "a pore": plate(k=parts(1, 0, disc(0.51, 0.52, 0.001))),
    "a pinhole": plate(k=parts(1, 0, box(0.4, 0, 0.5, 0.5), box(0.4, 0.501, 0.5, 1))),
    "a gap in a fence": plate(
        Rectangle(bodies={"fence": shapely.MultiLineString([[(0.4, 0), (0.4, 0.5)], [(0.4, 0.501), (0.4, 1)]])}),
        LEFT_TO_RIGHT | {"fence": Flux(0)},
    ),
    "electrodes that nearly meet": plate(
        Rectangle(inside=box(0, 0, 1, 1) - disc(0.3, 0.5, 0.1995) - disc(0.7, 0.5, 0.1995)),
        {"x": EARTHED, "y": EARTHED, "wall": Dirichlet(lambda x, y: np.sign(x - 0.5))},
    ),
    "a gap across the seam": plate(
        boundary=UPWARDS | {"x": Periodic()}, k=parts(1, 1e4, box(0.0005, 0.2, 0.2, 0.5), box(0.8, 0.2, 0.9995, 0.5))
    ),
    "a gap in an electrode": plate(boundary=UPWARDS | {"y_min": Split(EARTHED, 0.5, Flux(0), 0.501, Dirichlet(2))}),
    "a charge beside a barrier": plate(
        k=parts(1, 1e-5, box(0.501, 0, 0.502, 1)), source=PointSources([(0.503, 0.5, 1)])
    ),
    "a slot in a shield": plate(
        Rectangle(bodies={"a": shapely.MultiLineString([[(0.5, 0), (0.5, 0.4985)], [(0.5, 0.5015), (0.5, 1)]])}),
        LEFT_TO_RIGHT | {"a": EARTHED},
    ),
    "a layer that both resists and conducts": plate(
        k=Tensor(*(parts(1, k, box(0.5, 0, 0.5001, 1)) for k in (1e-4, 1e4))), boundary=EARTHED, source=-1
    ),
    "an electrode just off a conductor": plate(
        k=parts(1e-3, 400, box(0, 0, 1, 0.4)), boundary=LEFT_TO_RIGHT | {"x_max": Split(Flux(0), 0.402, Dirichlet(1))}
    ),
    "an electrode just past a fence": plate(
        Rectangle(bodies={"a": LineString([(0, 0.4), (1, 0.4)])}),
        LEFT_TO_RIGHT | {"x_max": Split(Flux(0), 0.398, Dirichlet(1)), "a": Flux(0)},
    ),
    "a charge beside an electrode": plate(
        Rectangle(bodies={"a": LineString([(0.51, 0), (0.51, 1)])}), EARTHED, source=PointSources([(0.512, 0.5, 1)])
    ),
    "a rippled map": plate(
        Mapped((0, 1), (0, 1), lambda s, t: s, lambda s, t: t * (1 + 0.002 * np.sin(512 * np.pi * s))), EARTHED
    ),
    "a pattern with its zeros on the raster": plate(
        k=lambda x, y: 1 + 0.9 * np.sin(512 * np.pi * x) * np.sin(512 * np.pi * y)
    ),
    "a skin": plate(source=lambda x, y: np.exp(-1000 * y)),
}


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.parametrize("grid", [(24, 24), (64, 50), (128, 128)])
def test_what_is_narrower_than_a_cell_is_unresolved(name, grid):
    system = discretise(NARROW[name], *grid)
    assert system.unresolved and "unresolved" in system.note


@pytest.mark.parametrize("form", ["materials", "function", "cells"])
@pytest.mark.parametrize("M", [32, 64])
@pytest.mark.parametrize(
    ("value", "blocks"),
    [
        (1000, [(0, 0.3, 0.504, 0.6), (0.514, 0.3, 1, 0.6)]),
        (110, [(0, 0.25, 0.5, 0.75), (0.502, 0.25, 1, 0.75)]),
        (1000, [(0, 0.2, 0.506, 0.506), (0.502, 0.502, 1, 0.8)]),
        (1000, [(0, 0.2, 0.502, 0.502), (0.504, 0.504, 1, 0.8)]),
        (1e-4, [(0.3, 0.506, 0.502, 1), (0.506, 0, 0.7, 0.502)]),
    ],
    ids=["gap", "narrow gap", "corners that overlap", "corners that miss", "barriers that miss"],
)
def test_a_gap_or_neck_between_equal_blocks_is_unresolved(value, blocks, M, form):
    k = parts(1, value, *(box(*block) for block in blocks))
    forms = {"materials": k, "function": as_function(k), "cells": Cells(k(*(np.indices((500, 500)) + 0.5) / 500))}
    assert discretise(plate(k=forms[form]), M, M).unresolved


def test_corners_that_meet_in_a_point_are_no_neck():
    k = parts(1, 30, box(0, 0, 0.43, 0.51), box(0.43, 0.51, 1, 1))
    for form in (as_function(k), Cells(k(*(np.indices((500, 500)) + 0.5) / 500))):
        assert not discretise(plate(k=form), 32, 40).unresolved


WIDE_DATA = {
    "a disc": {"k": parts(1, 1e4, disc(0.47, 0.52, 0.23))},
    "discs": {"k": parts(1, 1e-3, *(disc(x, y, 0.09) for x in (0.2, 0.5, 0.8) for y in (0, 0.3, 0.7)))},
    "a turned square": {"k": parts(1, 1e4, affinity.rotate(box(0.3, 0.3, 0.7, 0.7), 27))},
    "a triangle": {"source": parts(0, 1, Polygon([(0.1, 0.2), (0.9, 0.15), (0.6, 0.8)]))},
    "a slope": {"k": parts(1, 30, Polygon([(0, 0), (1, 0), (1, 0.7), (0, 0.23)]))},
    "a chessboard": {"k": parts(1, 30, box(0, 0, 0.5, 0.5), box(0.5, 0.5, 1, 1))},
    "a heated chip": {"k": parts(1, 30, box(0.3, 0, 0.7, 0.2)), "source": parts(0, -1, box(0.3, 0, 0.7, 0.2))},
    "a lone barrier": {"k": parts(1, 1e-4, box(0.413, 0, 0.414, 1)), "source": -1, "boundary": EARTHED},
    "a cladding": {"k": parts(1, 1e3, box(0, 0, 1, 0.001)), "source": -1},
    "foils in series": {"k": Materials(1, [(box(0.4, 0, 0.401, 1), 1e-3), (box(0.401, 0, 0.7, 1), 30)])},
    "foils in parallel": {"k": Materials(1, [(box(0, 0.4, 1, 0.401), 1e3), (box(0, 0.402, 1, 0.403), 1e-3)])},
}
WIDE = {name: plate(**data) for name, data in WIDE_DATA.items()}
WIDE |= {
    f"{name}, as a function": plate(**{key: as_function(value) for key, value in data.items()})
    for name, data in WIDE_DATA.items()
}
PIXELS = np.indices((600, 600)) / 600
WIDE |= {
    "a lid": plate(boundary=Dirichlet(lambda x, y: np.where(y > 0.999999, 1, 0))),
    "a stretched map": plate(Mapped((0, 1), (0, 1), lambda s, t: s**2 + 0.1 * t, lambda s, t: 3 * t), EARTHED),
    "a pinch-out": plate(k=parts(1, 30, Polygon([(0, 0), (0.9, 0), (0, 0.1)]))),
    "parts of one value that abut": plate(k=parts(1, 9, box(0.2, 0.2, 0.5, 0.6), box(0.5, 0.2, 0.501, 0.6))),
    "turned parts that abut": plate(
        k=Materials(
            1, [(affinity.rotate(box(0.3, y, 0.7 - y / 4, y + 0.2), 31, (0.5, 0.5)), 9 * y) for y in (0.3, 0.5)]
        )
    ),
    "a drawing of a disc": plate(k=Cells(np.where(np.hypot(*(PIXELS - 0.5)) < 0.3, 9, 1))),
    "a smooth table": plate(k=Cells(np.exp(3 * np.sin(9 * PIXELS[0]) * PIXELS[1]))),
    "a smooth bump": plate(source=lambda x, y: np.maximum(0, 1 - 70 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))),
    "a thin electrode": plate(Rectangle(bodies={"a": box(0.3, 0.4, 0.7, 0.401)}), LEFT_TO_RIGHT | {"a": EARTHED}),
    "a cusp at one value": plate(Rectangle(inside=box(0, 0, 1, 1) - disc(0.5, 0.3, 0.3)), EARTHED, source=-1),
    "a cusp, by a predicate": plate(Rectangle(inside=lambda x, y: np.hypot(x - 0.5, y - 0.3) > 0.3), EARTHED, source=1),
    "a part on the seam": plate(boundary=UPWARDS | {"x": Periodic()}, k=parts(1, 9, box(-0.001, 0.2, 0.3, 0.5))),
    "a region of one material": plate(
        Rectangle(inside=disc(0.5, 0.5, 0.4)), Convective(3, 1), k=parts(1, 9, disc(0.5, 0.5, 0.4))
    ),
}


@pytest.mark.parametrize("name", WIDE)
@pytest.mark.parametrize("grid", [(24, 24), (64, 50), (128, 128)])
def test_what_the_scheme_gets_right_is_not_flagged(name, grid):
    system = discretise(WIDE[name], *grid)
    assert system.note == "" and not system.unresolved


@pytest.mark.parametrize("name", ["a heater on a barrier", "a cut trace", "pixels", "a wire on the axis"])
def test_no_verdict_is_given_on_what_is_unresolved(name):
    problem = NARROW[name]
    side = list(problem.sides)[-1 if name != "a cut trace" else 0]
    ds = solved(
        plate(
            problem.domain,
            problem.boundary,
            k=problem.k,
            source=problem.source,
            quantities={"q": lambda r: r.flux(side)},
        ),
        "multigrid",
        [32, 64, 128],
    )
    assert verdict(ds, "q").unresolved and not verdict(ds, "q").grid_independent
    assert "cannot be judged" in said(ds) and "makes no difference" not in said(ds)


def test_a_grid_that_resolves_the_feature_gets_it_right():
    trace = parts(1e-12, 400, box(0, 0.3, 0.4995, 0.301), box(0.5005, 0.3, 1, 0.301))
    cut = solve(Rectangle((0.49, 0.51), (0.29, 0.31)), 80, k=trace, boundary=LEFT_TO_RIGHT)
    assert not cut.unresolved and 0 < -cut.flux("x_min") < 1e-9
    heater = solve(Rectangle(), 4, 10_000, **NARROW_DATA["a heater on a barrier"])
    assert not heater.unresolved and heater.flux("y_max") == pytest.approx(-0.750125, abs=1e-6)
    wire = solve(M=10_000, N=4, **NARROW_DATA["a wire on the axis"])
    assert not wire.unresolved and wire.flux("z_max") == pytest.approx(0.0043982, rel=1e-3)
    tiles = solve(M=256, method="multigrid", k=Cells(TILES[:16, :16]), boundary=LEFT_TO_RIGHT)
    assert not tiles.unresolved and tiles.flux("x_max") == pytest.approx(1.70948, rel=5e-3)


def test_a_verdict_takes_three_grids_that_resolve_the_feature():
    problem = plate(k=parts(1, 30, box(0.25, 0.5, 0.75, 0.5 + 1 / 32)), quantities={"q": lambda r: r.flux("x_max")})
    ds = solved(problem, "multigrid", [8, 16, 32, 64, 128])
    assert verdict(ds, "q", accuracy=0.05).coarsest_M == 32
    short = verdict(ds.isel(M=slice(4), N=slice(4)), "q", accuracy=0.05)
    assert short.unresolved and not short.grid_independent and "below M = 32" in short.message.item()


def test_conditions_that_touch_nothing_are_named():
    padded = Cells(np.pad(np.ones((6, 6)), 1))
    cooled = {"y_min": Convective(7.7, 20), "y_max": Convective(25, -5), "x": Flux(0)}
    ds = solved(plate(boundary=cooled, k=padded, quantities={"loss": lambda r: r.flux("y_min")}), "direct", [8, 16, 32])
    assert "the conditions on y_min and y_max touch nothing, as k is 0 there" in said(ds)
    short = Rectangle(
        inside=box(0.01, 0, 1, 1), bodies={"a": disc(0.5, 0.5, 0.2), "b": LineString([(0.4, 0.5), (0.6, 0.5)])}
    )
    result = solve(short, boundary=LEFT_TO_RIGHT | {"wall": Flux(0), "a": Flux(0), "b": EARTHED})
    assert result.message == "the conditions on x_min and b touch nothing, as the region does not reach there"


def test_a_point_source_within_a_body_is_named():
    buried = plate(Rectangle(bodies={"a": disc(0.5, 0.5, 0.2)}), EARTHED, source=PointSources([(0.5, 0.5, 1)]))
    assert bench.solve(buried, M=16).message == "the point source at (0.5, 0.5) lies outside the region"


def test_a_domain_within_one_pixel_is_named():
    k = Cells([[1, 2], [3, 4]], ((0, 90), (0, 60)))
    assert "the whole domain is smaller than one of them" in bench.solve(plate(k=k), M=8).message


def test_cells_with_no_data_are_named(tmp_path):
    path = tmp_path / "k.asc"
    path.write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\nNODATA_value -9\n1 -9\n1 1\n")
    with pytest.warns(UserWarning, match="no data"):
        k = Cells.read(path)
    assert bench.solve(plate(k=k), M=8).message == "k has no data in 1 of its cells, which are cut out"
