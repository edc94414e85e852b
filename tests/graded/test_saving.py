"""Saved files, read back by VTK's own readers, xarray and pandas; and what is drawn over a field."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.collections import LineCollection, PolyCollection

import bench
from bench import Axisymmetric, Dirichlet, InputError, Materials, Polar, Problem, Rectangle, Tensor, graded, report
from benchmarks.known_limits import LEFT_TO_RIGHT
from benchmarks.turned_limits import disc


def plane(x, y):
    return 1 + 2 * x - 3 * y


HOLE = disc(0.4 + 0.5j, 0.2)
HOLED = Problem("holed", Rectangle(x=(0, 1.5), bodies={"hole": HOLE}), k=5, boundary=Dirichlet(plane))
PROBLEMS = {
    "uniform": (HOLED, (-10, 15)),
    "graded": (graded(HOLED), (-10, 15)),
    "tensor": (Problem("tensor", Rectangle(), k=Tensor(2, 3, 1), boundary=Dirichlet(plane)), (-1, 7)),
    "polar": (
        Problem("polar", Polar((0.5, 1)), k=5, boundary=Dirichlet(lambda r, t: plane(r * np.cos(t), r * np.sin(t)))),
        (-10, 15),
    ),
}


def read_vtk(path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkDataSetReader() if path.suffix == ".vtk" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    mesh = sizes.GetOutput()
    data = mesh.GetPointData()
    arrays = {data.GetArrayName(n): vtk_to_numpy(data.GetArray(n)) for n in range(data.GetNumberOfArrays())}
    return vtk_to_numpy(mesh.GetPoints().GetData()), arrays, vtk_to_numpy(mesh.GetCellData().GetArray("Area")).sum()


@pytest.mark.parametrize("suffix", [".vtk", ".vtu"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_vtk_reads_the_field(name, suffix, here):
    problem, flux = PROBLEMS[name]
    result = bench.solve(problem, "direct", 60, 80)
    points, arrays, area = read_vtk(result.save(here / "new folder" / f"field{suffix}"))
    assert arrays["u"] == pytest.approx(plane(*points.T[:2]), abs=1e-3)
    assert np.abs(arrays["flux"] - (*flux, 0)).max() < 0.1
    assert arrays["k_xy" if name == "tensor" else "k"] == pytest.approx(1 if name == "tensor" else 5)
    assert area == pytest.approx(result.area, rel=0.01 if name == "uniform" else 2e-3)


def test_netcdf_and_csv_hold_the_nodes(here):
    medium = Materials(1, [(shapely.box(0, 0.3, 1, 1), 4)])
    boundary = {"r_max": bench.Flux(0), "z_min": Dirichlet(0), "z_max": Dirichlet(1)}
    result = bench.solve(graded(Problem("rod", Axisymmetric(), k=medium, boundary=boundary)), "direct", 6, 9)
    with xr.open_dataset(result.save("a.nc")) as ds:
        assert ds.u.transpose("r", "z").equals(result.u)
        assert ds.flux_z.values == pytest.approx(-1 / (0.3 + 0.7 / 4)) and set(ds.k.values.flat) == {1, 4}

    result = bench.solve(graded(HOLED), "direct", 30, 24)
    table = pd.read_csv(result.save("a.csv"))
    assert list(table) == ["x", "y", "u", "k", "flux_x", "flux_y"] and len(table) == result.u.count()
    assert table.u.values == pytest.approx(plane(table.x, table.y).values, abs=3e-3)


def test_what_cannot_be_saved_is_refused_and_nothing_is_lost(here):
    result = bench.solve("motz", "direct", 8)
    (here / "file").write_text("kept")
    for path, pattern in [
        ("a.xlsx", ".vtk, .vtu, .nc, .csv"),
        ("a", "does not say"),
        ("file/a.csv", "cannot write"),
        (3, "path"),
    ]:
        with pytest.raises(InputError, match=pattern):
            result.save(path)
    with pytest.raises(InputError, match="no solution"):
        bench.solve("motz", "fft", 8).save("a.vtk")
    assert [path.name for path in here.iterdir()] == ["file"]


@pytest.mark.parametrize("thickness", [0.002, 0.03])
def test_k_and_the_gradient_come_from_one_side_of_an_interface(thickness, here):
    def across(x, y):
        depth = ((x - 0.5 + 1j * (y - 0.4)) * np.exp(-1j * np.radians(10))).imag
        return depth + 99 * np.clip(depth - 0.003, 0, thickness)

    layer = shapely.affinity.rotate(shapely.box(-1, 0.403, 2, 0.403 + thickness), 10, (0.5, 0.4))
    problem = Problem("layer", Rectangle(), k=Materials(1, [(layer, 0.01)]), boundary=Dirichlet(across))
    result = bench.solve(graded(problem), "direct", 64, 56)
    for fields in (pd.read_csv(result.save("a.csv")), result.fields_on_all_nodes()):
        assert np.abs(np.hypot(fields["flux_x"], fields["flux_y"]) - 1).max() < 0.01
        assert set(np.unique(fields["k"])) <= {0.01, 1}


def test_saving_an_unconverged_result_warns(here):
    with pytest.warns(UserWarning, match="holds the last iterate"):
        bench.solve("motz", "jacobi", 16, max_iterations=3).save("a.csv")


def test_lines_of_flux_on_an_annulus_keep_out_of_its_hole():
    flux, *_ = lines_drawn(report.contours(bench.solve(PROBLEMS["polar"][0], "direct", 16, 48)))
    points = np.concatenate(flux.get_segments()) @ [1, 1j]
    assert abs(points).min() > 0.45 and abs(points).max() < 1.05  # A line ends within one step of the edge.
    steps = np.concatenate([np.diff(line, axis=0) for line in flux.get_segments()]) @ [1, 1j]
    assert np.angle(steps[abs(steps) > 1e-9] / (-2 + 3j)) == pytest.approx(0, abs=0.03)


def lines_drawn(figure):
    return [each for each in figure.axes[0].collections if type(each) is LineCollection]


def test_a_picture_shows_the_true_outlines_and_lines_of_flux():
    problem = Problem("inclusion", Rectangle(), k=Materials(1, [(HOLE, 1e-6)]), boundary=LEFT_TO_RIGHT)
    result = bench.solve(graded(problem), "direct", 40, 32)
    flux, outlines = lines_drawn(report.contours(result))
    assert shapely.MultiLineString(outlines.get_segments()).hausdorff_distance(HOLE.exterior) < 1e-9
    steps = np.concatenate([np.diff(line, axis=0) for line in flux.get_segments()])
    assert np.mean(steps[:, 0] <= 0) > 0.98  # Heat flows from the hot right to the cold left.
    assert len(lines_drawn(report.contours(result, flux_lines=False))) == 1
    assert len(lines_drawn(report.flow(result))) == 2

    stored = xr.Dataset({name: (("i", "j"), array) for name, array in result.fields_on_all_nodes().items()})
    _, outlines = lines_drawn(report.contours(stored))
    assert shapely.MultiLineString(outlines.get_segments()).hausdorff_distance(HOLE.exterior) < 0.01

    cells = [
        each for each in report.problem_map(graded(problem), 20, 16).axes[0].collections if type(each) is PolyCollection
    ]
    assert sum(shapely.Polygon(path.vertices).area for each in cells for path in each.get_paths()) == pytest.approx(1)
