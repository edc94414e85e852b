"""Every bundled study at reduced size, with its answer and its report, and the notebooks."""

import copy
import re
import shutil

import nbclient
import nbformat
import numpy as np
import pytest

import bench
from bench import analysis
from bench.analysis.wording.screen import screenful
from bench.cluster.connect import local
from bench.solving.options import Options
from bench.study.loader import bundled, load
from tests.processes import ROOT, assert_not_recomputed, plain

LARGEST_M = {"omega_scan": 64, "annulus_omega": 32, "omega_model": 48, "solver_race": 64, "aerofoil_domain": 400}
LARGEST_M |= {"heated_cylinder": 64, "aerofoil_fitted": 800, "charges_and_flows": 128, "classical_race": 128}


def reduced(name):
    if name == "standard_suite":
        return bench.standard_suite(M=[10, 20, 40], repeats=2, timeout=0.3, problem=["motz", "wave_front", "nafems_t4"])
    study = copy.copy(load(bundled()[name]))
    if study.chooses_grids:
        study.max_nodes = 40_000
        return study
    study.options = Options(keep=study.options.keep)
    kept = np.array(study.axes["M"]) <= LARGEST_M.get(name, 480)
    if name == "timing":  # the three smallest grids of each method
        grids = study.planned.any(3, keepdims=True)
        study.planned = study.planned & (grids.cumsum(2) <= 3)
    else:
        study.planned = study.planned & kept[:, None, None, None]
    if name == "aerofoil_methods":
        study.planned[:, :2] = False  # Jacobi and Gauss-Seidel take 100,000 sweeps
    if name == "heated_cylinder":
        study.planned[2:-1] = False
    return study


def said(ds):
    return " ".join(sentence for finding in analysis.findings(ds) for sentence in finding.sentences)


def check_grid_independence(ds):
    assert analysis.grid_convergence(ds, "error_l2").order.sel(problem="annulus") == pytest.approx(2, abs=0.02)
    assert 0.9 < analysis.grid_convergence(ds, "mean_square").order.sel(problem="mixed_plate") < 1.3
    assert "mean_square of mixed_plate is not yet grid independent to 1% at M = 201" in said(ds)


def check_graded_grids(ds):
    found = analysis.grid_convergence(ds, "capacitance").sel(problem=["microstrip", "graded(microstrip)"])
    uniform, graded = found.uncertainty.min("ladder").values.ravel()
    assert abs(found.estimate.max(["ladder"]).values.ravel()[1] - 10.5295) < graded < 0.0105 < uniform


def check_omega_model(ds):
    square, birdhouse = analysis.fit_omega_model(ds).alpha.sel({"method": "sor"}).values.ravel()
    assert (square, birdhouse) == (pytest.approx(1, abs=0.05), pytest.approx(1.58, abs=0.05))


def check_timing(ds):
    exponents = analysis.power_law(ds, "iterations").exponent.sel({"method": ["gauss_seidel", "sor", "multigrid"]})
    assert exponents.values.ravel() == pytest.approx([2, 1, 0], abs=0.1)


def check_classical_race(ds):
    expected = {
        "jacobi": 2,
        "gauss_seidel": 2,
        "sip": 2,
        "sor": 1,
        "ssor": 1,
        "line_sor": 1,
        "cg(preconditioner=ic)": 1,
    }
    expected |= {"cg(preconditioner=ssor)": 0.5, "cg(preconditioner=mic)": 0.5, "adi": 0.2, "multigrid": 0}
    found = analysis.power_law(ds, "iterations").exponent.sel({"method": list(expected)})
    assert found.values.ravel() == pytest.approx(list(expected.values()), abs=0.12)
    assert "Theory only bounds the factor of ssor" in said(ds)


def check_poiseuille(ds):
    limits = analysis.grid_convergence(ds, "poiseuille").extrapolated.values.ravel()
    assert limits == pytest.approx([0.883271, 1, 0.757722, 0.51372, 0.72265, 0.58757], abs=1e-4)


def check_annulus_aspect(ds):
    found, expected = analysis.best_aspect(ds).squeeze(), np.array([0.475, 0.25, 0.15])
    assert ((found.low < expected) & (expected < found.high)).all()


def check_standard_suite(ds):
    assert ds.iteration_error.where(ds.status == 1).max() <= 1e-6
    assert analysis.performance_profile(ds).solved.sel({"method": "multigrid"}) == 1
    single = analysis.work_precision(ds).sel({"problem": "wave_front", "method": "fmg(cycles=1)"})
    assert single.error.count() == single.work.count() == 3


def check_omega_scan(ds):
    assert "sor_redblack on annulus is best at ω = 1.93 on 64 × 64, with 257 iterations" in said(ds)
    assert "unexcited" in said(ds)


@pytest.fixture(scope="module")
def client():
    with local(1, 1) as client:
        yield client


FIRST_FINDINGS = {
    **dict.fromkeys(["omega_scan", "omega_model", "classroom"], "Best ω"),
    **dict.fromkeys(["solver_race", "standard_suite"], "Methods"),
    **dict.fromkeys(["aerofoil_methods", "histories"], "Methods|Residual histories"),  # Their times may be noise.
    **dict.fromkeys(["aerofoil_fitted", "charges_and_flows", "grid_independence", "poiseuille"], "Grid independence"),
    **dict.fromkeys(["classical_race", "timing"], "Growth of cost"),
    "aerofoil_domain": "Results",
    "annulus_aspect": "Best shape of grid",
    "annulus_omega": "The best ω, M and N",
    "graded_grids": "Limits on ever finer grids",
    "heated_cylinder": "Grid independence",  # Reduced, it has too few variants to make a range of any parameter.
}
QUICK = ("classroom", "omega_scan", "grid_independence")


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in bundled()])
def test_a_bundled_study(name, here, client):
    ds = bench.run(reduced(name), "store.zarr", client)
    statuses = set(bench.store.tasks(ds).status)
    failures = {"classroom": {"diverged"}, "standard_suite": {"max_iterations"}}.get(name, set())
    assert statuses - {"skipped"} == {"converged", *failures}
    globals().get(f"check_{name}", said)(ds)
    page = bench.report.write_report("store.zarr", "page.html").read_text(encoding="utf-8")
    opening, first, *_ = re.findall("<h2>(.*)</h2>", page)
    assert opening == "Answer" and first in FIRST_FINDINGS[name].split("|")
    assert all(source.startswith("data:") for source in re.findall('(?:src|srcset|href)="(.{5})', page))
    assert len(screenful(analysis.findings(ds), [])) < 50


NOTEBOOKS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize(
    "notebook", [n if n == "smoothing" else pytest.param(n, marks=pytest.mark.slow) for n in NOTEBOOKS]
)
def test_a_notebook(notebook, here, monkeypatch):
    """One that reads a store gets a reduced one, in the place where it looks."""
    monkeypatch.setenv("IPYTHONDIR", str(here))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(here))
    path = ROOT / "notebooks" / f"{notebook}.ipynb"
    notebook = nbformat.read(path, 4)
    for name in set(re.findall(r"results/(\w+)\.zarr", path.read_text(encoding="utf-8"))):
        bench.run(reduced(name), f"results/{name}.zarr")
    (here / "notebooks").mkdir()
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": "notebooks"}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))


def test_a_store_of_format_version_1_opens_whole_and_grows(cli):
    shutil.unpack_archive(ROOT / "tests/answers/format_1.zip", "old.zarr")
    before, ds = plain("old.zarr"), bench.store.load("old.zarr")
    assert ds.format_version == 1 and set(ds.data_vars) > set(before.data_vars) and ds.iteration_error.isnull().all()
    task = {"problem": "square_laplace", "method": "sor", "M": 6, "N": 6, "omega": 1.5}
    assert ds.iterations.sel(task) == 30
    assert bench.store.history("old.zarr", **task).sizes["iteration"] == 31
    assert bench.store.solution("old.zarr", **task).u[-1, -1] == pytest.approx(np.sin(1) * np.sinh(1))
    assert bench.store.samples("old.zarr").sel(task).notnull().sum() == 2
    assert "diverged" in cli("status", "old.zarr").out
    shutil.copytree("old.zarr", "grown.zarr")
    with open("grown.py", "w", encoding="utf-8") as file:
        file.write(ds.study_source.replace("M=[6]", "M=[6, 8]"))
    assert "6 already in the store, 6 to run" in cli("submit", "grown.py", "--store", "grown.zarr").out
    assert_not_recomputed(before, plain("grown.zarr"))
    assert (
        "Changed answers" not in (out := cli("compare", "old.zarr", "grown.zarr").out) and "6 only in the second" in out
    )
