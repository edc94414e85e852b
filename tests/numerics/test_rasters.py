"""An ASCII raster gives its values and its extent, and its cells with no data are cut out."""

import numpy as np
import pytest

import bench
from bench import Cells, Dirichlet, Flux, InputError, Problem, Rectangle

HEADER = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner -20.5\ncellsize 10\nNODATA_value -9999\n"
BODY = "1.5 2 3\n4 5 6.25\n"
VALUES = [[4, 1.5], [5, 2], [6.25, 3]]
EXTENT = ((100, 130), (-20.5, -0.5))
GRASS = "north: -0.5\nsouth: -20.5\neast: 130\nwest: 100\nrows: 2\ncols: 3\n"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(tmp_path, content, name="k.asc", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Cells.read(tmp_path / name, **options)


@pytest.mark.parametrize(
    "content",
    [
        HEADER + BODY,
        (HEADER + BODY).upper().replace(" ", "\t").replace("\n", " \r\n").encode("utf-16"),
        (HEADER + BODY).replace(".", ",").encode("utf-8-sig"),
        (HEADER + BODY).replace(" ", ","),
        HEADER.replace("xllcorner 100", "xllcenter 105").replace("yllcorner -20.5", "yllcenter -15.5") + BODY,
        HEADER.replace("NODATA_value -9999\n", "") + BODY,
        "".join(reversed(HEADER.splitlines(keepends=True))) + BODY,
        HEADER + "1.5 2\n3 4\n5 6.25",
        HEADER + BODY.replace("\n", " "),
        GRASS + BODY,
        GRASS + "multiplier: 0.25\n6 8 12\n16 20 25",
    ],
)
@pytest.mark.parametrize("name", ["k.asc", "k.txt"])
def test_a_raster_gives_its_values_and_extent(tmp_path, content, name):
    cells = read(tmp_path, content, name)
    assert cells.values.tolist() == VALUES
    assert cells.extent == EXTENT


def test_the_extent_follows_oblong_cells_or_the_user(tmp_path):
    assert read(tmp_path, HEADER.replace("cellsize 10", "dx 1\ndy 2") + BODY).extent == ((100, 103), (-20.5, -16.5))
    assert read(tmp_path, HEADER + BODY, extent=((0, 1), (0, 2))).extent == ((0, 1), (0, 2))
    plain = read(tmp_path, HEADER + BODY, skip_rows=6)
    assert plain.extent is None and plain.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        (HEADER, "-9999.0"),
        (HEADER.replace("NODATA_value -9999\n", ""), "-9999"),
        (HEADER.replace("-9999", "255"), "255"),
        (HEADER.replace("-9999", "0"), "0"),
        (HEADER.replace("-9999", "nan"), "nan"),
        (HEADER.replace("-9999", "-3.4028234663852886e+38"), "-3.402823e+38"),
        (HEADER.replace("-9999", "999.9"), "999.9000244140625"),
        (GRASS, "*"),
    ],
)
def test_cells_with_no_data_become_zero_with_a_warning(tmp_path, header, cell):
    with pytest.warns(UserWarning, match="k.asc: no data .* in 1 of 6 cells; .* cut out"):
        cells = read(tmp_path, header + f"1.5 2 3\n4 {cell} 6.25\n")
    assert cells.values.tolist() == [[4, 1.5], [0, 2], [6.25, 3]]


def test_no_heat_flows_through_cells_with_no_data(tmp_path):
    with pytest.warns(UserWarning, match="3 of 6 cells"):
        k = read(tmp_path, HEADER + "-9999 -9999 -9999\n1 2 4\n")
    sides = {"x_min": Dirichlet(0), "x_max": Dirichlet(1), "y": Flux(0)}
    # The domain takes in two of the three columns: lengths of 10 with k = 1 and 2 in series, across a width of 10.
    problem = Problem("aquifer", Rectangle(x=(100, 120), y=EXTENT[1]), k=k, boundary=sides)
    assert bench.solve(problem, "direct", M=12, N=8).flux("x_max") == pytest.approx(10 / (10 / 1 + 10 / 2), rel=1e-4)


def test_codes_are_translated_apart_from_no_data(tmp_path):
    with pytest.warns(UserWarning, match="no data"):
        codes = read(tmp_path, HEADER + "0 1 -9999\n1 1 0\n")
    np.testing.assert_array_equal(codes.translate({0: 5, 1: 7}).values.T[::-1], [[5, 7, 0], [7, 7, 5]])
    np.testing.assert_array_equal(codes.translate({0: 5, 1: 7, -9999: 2}).values.T[::-1], [[5, 7, 2], [7, 7, 5]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEADER + "1 2 3\n", "2 rows of 3 cells, and 3 numbers follow"),
        (HEADER + BODY + "7 8 9\n", "and 9 numbers follow"),
        (HEADER + "1 2\n3 4 5 6\n", "row 7 ends at column 2"),
        (HEADER + "1 2 3\n4 x 6\n", 'row 8, column 2 holds "x"'),
        (HEADER + "1 2 3\n4 nan 6\n", "nan at row 8, column 2"),
        (HEADER + "-9999 " * 6, "every cell is marked as no data"),
        (HEADER.replace("cellsize 10", "cellsize -1") + BODY, 'cellsize is "-1" at row 5'),
        (HEADER.replace("cellsize 10\n", "") + BODY, "lacks cellsize"),
        (HEADER.replace("ncols 3", "ncols 2.5") + BODY, 'ncols is "2.5" at row 1'),
        (HEADER.replace("cellsize", "rotation 30\ncellsize") + BODY, 'row 5 of the header, "rotation 30"'),
        (HEADER.replace("ncols 3", "ncols 9000000") + BODY, "beyond the limit"),
    ],
)
def test_a_faulty_raster_is_refused_with_its_place(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)
