"""Verdicts and findings that once misled."""

import itertools
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bench
from bench import Dirichlet, Neumann, Problem, Rectangle, Study, analysis, problems, report
from bench.schema import DIMENSIONS, MEASURED, iteration_error_name
from bench.status import CODES
from bench.store.table import blank
from tests.answers.test_analysis import SIZES, ladder
from tests.answers.test_studies import said
from tests.numerics.test_accuracy import jacobi_cg
from tests.processes import ROOT, assert_not_recomputed, plain, write_study

PIPES = {"circle": 1, "semicircle": 0.757722, "circle_bar": 0.51372, "astroid": 0.72265, "birdhouse": 0.58757}


def solved(*axes, **options):
    """Return a study's dataset, without a cluster."""
    study = Study(*axes, **options)
    names = ["status", "message", *MEASURED, *study.quantities, *map(iteration_error_name, study.quantities)]
    arrays = {name: blank(name, study.planned.shape) for name in names}
    arrays["status"][:] = CODES[bench.Status.NOT_PLANNED]
    for index in map(tuple, np.argwhere(study.planned)):
        problem, method, M, N, omega, tolerance = (
            labels[k] for labels, k in zip(study.axes.values(), index, strict=True)
        )
        omega = None if np.isnan(omega) else omega
        result = bench.solve(
            study.problems[problem], study.methods[method], M, N, omega, tolerance, **vars(study.options)
        )
        values = {name: getattr(result, name) for name in ("message", *MEASURED)} | {"status": CODES[result.status]}
        values |= result.quantities | {
            iteration_error_name(name): value for name, value in result.quantity_errors.items()
        }
        for name, value in values.items():
            arrays[name][index] = value
    scanned = [name for name, method in study.methods.items() if method.takes_omega]
    attributes = {"quantities": json.dumps(study.quantities), "methods_with_omega": json.dumps(scanned)}
    return xr.Dataset({name: (list(DIMENSIONS), array) for name, array in arrays.items()}, study.axes, attributes)


def everything(ds, **options):
    found = analysis.findings(ds, **options)
    return "\n".join(" ".join([f.title, *f.sentences, *itertools.chain(*f.table)]) for f in found)


def verdict(ds, variable, **options):
    return analysis.grid_convergence(ds, variable, **options).squeeze()


@pytest.mark.parametrize("wall", ["shortley_weller", "staircase"])
@pytest.mark.slow
def test_the_uncertainty_holds_on_noisy_ladders(wall):
    sizes, covered = np.array([14, 19, 27, 38, 53, 75, 106, 150]), []
    for shape, limit in PIPES.items():
        values = np.array([bench.solve(problems.pipe(shape, wall), M=M, tolerance=1e-10).poiseuille for M in sizes])
        for step, count, first in itertools.product((1, 2), range(3, 7), range(6)):
            if len(chosen := np.arange(first, 8, step)[:count]) == count:
                errors = np.abs(values[chosen] / limit - 1)
                for accuracy in (0.03, 0.01, 0.001):
                    found = verdict(ladder(values[chosen], sizes[chosen]), "q", accuracy=accuracy)
                    assert (errors[sizes[chosen] >= found.coarsest_M.item()] <= accuracy).all()
                covered.append(found.gci_fine * found.value >= errors[-1] * limit)
    assert np.mean(covered) >= 0.95


def test_the_mixed_plates_uncertainty_covers_its_limit():
    found = verdict(ladder([693.7868, 345.8155, 210.4117, 177.5251, 163.3967], [11, 21, 51, 101, 201]), "q")
    assert found.gci_fine * found.value > 163.3967 - 150.8 and found.needed_M > 1600 and not found.confirmed


def test_a_quantity_without_a_limit_is_never_independent():
    assert not verdict(ladder(1e4 + np.log(SIZES)), "q").grid_independent


def test_a_small_quantity_is_judged_on_its_own_iteration_error():
    tail = Problem(
        "tail",
        Rectangle(x=(0, 6)),
        boundary={"x_min": Dirichlet(1), "x_max": Dirichlet(0), "y": Dirichlet(0)},
        start=1,
        quantities={"far": lambda result: result.at(5.25, 0.5)},
    )
    grids = [(96, 16), (192, 32), (384, 64)]
    assert verdict(solved(tail, "sor", grids=grids, tolerance=1e-6), "far").polluted
    assert not verdict(solved(tail, "sor", grids=grids, tolerance=1e-14), "far").polluted


@pytest.mark.parametrize("method", ["sor", "multigrid", "direct"])
def test_zero_and_constant_quantities(method):
    odd = Problem(
        "odd",
        Rectangle(),
        source=lambda x, y: np.sin(2 * np.pi * x) * np.exp(y),
        boundary=Dirichlet(0),
        quantities={"middle": lambda result: result.at(0.5, 0.3)},
    )
    layers = Problem(
        "layers",
        Rectangle(),
        k=lambda x, y: np.where(x > 0.3, 10, 1),
        boundary={"x_min": Dirichlet(20), "x_max": Dirichlet(80), "y": Neumann(0)},
        quantities={"inner": lambda result: result.at(0.75, 0.5)},
    )
    text = said(solved([odd, layers], method, [16, 32, 64]))
    assert "middle of odd is grid independent to 1%: it is zero on every grid" in text
    assert "inner of layers is grid independent to 1%: it is 75.9459 on every grid" in text and "(" not in text


def test_time_cannot_grow_more_slowly_than_the_work():
    for exponent, expected in ((2.02, False), (3, True)):
        law = analysis.power_law(ladder(1e-6 * SIZES**exponent, name="time", iterations=4 * SIZES), "time")
        assert law.asymptotic == expected and law.least_exponent == pytest.approx(3)
    assert not analysis.power_law(ladder(1e-9 * SIZES**2, name="time"), "time").asymptotic  # all noise


def test_short_single_runs_name_no_winner_and_no_law():
    ds = solved("pipe", ["multigrid", "fmg"], [16, 32, 64])
    ds["time"] = ds.time * 0 + 1e-5 * ds.M**0.56 * xr.DataArray([1, 3], dims="method")
    text = everything(ds)
    assert "fastest" not in text and "asymptotic" not in text and "convergence factor" in text


def test_a_scan_leads_with_its_tightest_tolerance_and_prints_no_times():
    ds = solved("square_laplace", "sor", [16, 32, 64], omega=np.arange(30, 60) / 30, tolerance=[1e-2, 1e-8])
    first = analysis.findings(ds)[0]
    assert first.title == "Best ω" and "tolerance 1e-08" in first.sentences[0]
    assert "a smaller ω wins" in said(ds) and "by up to 10%: a tolerance of 0.01 is loose" in said(ds)
    assert "loose" in said(ds) and "unexcited" not in said(ds) and "time" not in everything(ds)
    optima = analysis.optimal_omega(ds).to_dataframe().dropna(subset="omega").reset_index()
    for row in optima.itertuples():
        assert (
            bench.solve("square_laplace", "sor", row.M, omega=row.omega, tolerance=row.tolerance).iterations
            <= row.iterations
        )


def test_a_quantity_that_is_nan_is_named():
    disc = replace(problems.pipe("circle"), name="disc", quantities={"peak": lambda result: result.values.max()})
    assert 'the quantity "peak" is NaN' in said(solved(disc, "multigrid", [8, 16, 32]))


def test_the_coefficients_come_first_and_a_negligible_error_is_no_finding():
    ds = solved(["pipe", "pipe(shape=circle)"], "multigrid", [30, 60, 120], tolerance=1e-10)
    assert said(ds).startswith("poiseuille of pipe is grid independent") and "error_l2" not in said(ds)
    assert "not yet grid independent to 0.001%" in everything(ds, accuracy=1e-5)


def test_a_quantity_named_nodes_is_drawn_as_itself():
    named = [replace(problems.pipe(), name=f"p{k}", quantities={"nodes": lambda r, k=k: k}) for k in (3, 5)]
    assert report.quantity_dots(solved(named, "direct", 8)).axes[0].lines[0].get_xdata().tolist() == [3, 5]


def test_histories_show_the_best_omega_and_only_what_was_measured(here):
    study = Study("square_laplace", ["sor", jacobi_cg], 12, omega=np.arange(125, 195, 2) / 100, keep="history")
    best = analysis.optimal_omega(bench.run(study, "s.zarr", workers=1)).omega_scan.max().item()
    figure = report.residual_histories("s.zarr")
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert f"sor, ω = {best:g}" in lines and "12 of 36 histories" in figure.get_suptitle()
    assert lines["jacobi_cg (ends only)"].get_linestyle() == "None"


def test_the_accuracy_is_set_on_the_command_line(cli):
    study = write_study("'pipe', 'multigrid', [16, 32, 64]")
    assert "not yet grid independent to 0.01%" in cli("submit", study, "--accuracy", "0.01%").out
    cli("report", "results/study.zarr", "--accuracy", "0.05")
    assert "is grid independent to 5%" in Path("results/study.html").read_text("utf-8")
    assert "between 0 and 1" in cli("report", "results/study.zarr", "--accuracy", "5", code=2).err


def test_a_store_of_format_1_with_users_own_problems_grows(cli):
    shutil.unpack_archive(ROOT / "tests/answers/format_1_own.zip", "old.zarr")
    before, ds = plain("old.zarr"), bench.store.load("old.zarr")
    assert ds.iteration_error.isnull().all() and ds.iteration_error_quantity.max() == 7
    assert re.search("Results of .*warm.* were stored before iteration error was measured", said(ds))
    if json.loads(ds.versions)["python"].split(".")[:2] != bench.machine.versions()["python"].split(".")[:2]:
        pytest.skip("this store's functions compare only under the Python that wrote it")
    Path("own.py").write_text(ds.study_source.replace("[8, 12, 16]", "[8, 10, 12, 16]"))
    assert "36 already in the store, 12 to run" in cli("submit", "own.py", "--store", "old.zarr").out
    assert_not_recomputed(before, after := plain("old.zarr"))
    assert (
        after.format_version == 3
        and after.iteration_error.count() == 12
        and after.iteration_error_quantity.count() == 16
    )
