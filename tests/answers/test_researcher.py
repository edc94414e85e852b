"""Sweeps, a user's own method, and comparisons that are fit for a paper."""

import io
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bench
from bench import Dirichlet, InputError, Problem, Rectangle, Study, analysis, methods, problems, report
from tests.processes import plain, write_study


@bench.method
def damped(system, tolerance, weight=1.0, label="plain"):
    x, residuals = system.start, []
    while system.residual(x) > tolerance:
        x += weight * (system.rhs - system.matrix @ x) / system.matrix.diagonal()
        residuals.append(system.residual(x))
    return x, len(residuals), residuals


def slab(k=1.0, heat=2):
    quantities = {"peak": lambda result: result.at(0.5, 0.5)}
    return Problem("slab", Rectangle(), k=k, source=-heat, boundary=Dirichlet(0), quantities=quantities)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "sweep.zarr"
    weights = [*bench.sweep(damped, weight=[0.5, 0.8]), damped]
    others = [*bench.sweep(methods.multigrid, pre=[1, 2]), "multigrid(cycle=W, pre=1)", "direct"]
    own = [*bench.sweep(slab, k=[1, 2, 4]), "annulus(p=3)", "annulus"]
    bench.run(Study(own, weights + others, 8, tolerance=[1e-4, 1e-8], repeats=6, keep=("history", "solution")), path)
    return path


def test_parameters_are_coordinates_for_plain_xarray(store):
    for ds in (plain(store), bench.store.load(store)):
        np.testing.assert_equal(ds.method_weight.values, [0.5, 0.8, 1] + [np.nan] * 4)
        np.testing.assert_equal(ds.problem_p.values, [np.nan] * 3 + [3, 2])
        assert ds.method_cycle.values.tolist() == ["", "", "", "auto", "auto", "W", ""]
        assert {"method_label", "problem_heat"}.isdisjoint(ds.coords) and len(ds.dims) == 6
        line = ds.peak.sel(solver="multigrid(pre=2)", tol=1e-8).squeeze().dropna("problem")
        np.testing.assert_allclose(line * line.problem_k, line[0], rtol=1e-6)
    assert ds.problem.values[1] == "slab(k=2)" and ds.method.values[0] == "damped(weight=0.5)"
    assert "method_weight" in analysis.at_best_omega(store).coords and "problem_k" in bench.store.tasks(store)


def test_a_quantity_keeps_a_coordinates_name(here):
    problem = Problem("p", Rectangle(), boundary=Dirichlet(0), quantities={"tol": lambda result: 5})
    bench.run(Study("pipe", "direct", 4), "s.zarr")
    bench.run(Study(problem, "direct", 4), "s.zarr")
    assert plain("s.zarr").tol.max() == 5 and "solver" in plain("s.zarr").coords


@pytest.mark.parametrize(
    ("what", "axes", "words"),
    [
        (damped, {"wieght": [1]}, 'did you mean "weight"'),
        (damped, {"tolerance": [1]}, "set by the study"),
        (damped, {"weight": []}, "is empty"),
        (damped, {"label": [lambda: 1, lambda: 2]}, "two values give the label"),
        (problems.annulus, {"q": [1]}, "unknown option"),
        (slab, {"k": ["copper"]}, "it failed for .k=copper."),
        (slab(), {"k": [1]}, "give a function that returns a Problem"),
        (slab, {}, "nothing to vary"),
    ],
)
def test_a_bad_sweep_is_refused(what, axes, words):
    with pytest.raises(InputError, match=words):
        bench.sweep(what, **axes)


def test_the_findings_and_figures_of_a_sweep(store, here):
    text = str(found := analysis.findings(store))
    assert "damped on slab(k=1) at 8 × 8 is best at weight = 1" in text and "95% interval" in text
    assert "peak of slab at 8 × 8 is least at k = 4" in text and "<table>" in found._repr_html_()
    best = analysis.best_parameters(store)
    assert set(best.value.values[(best.parameter == "method_weight") & (best.problem == "slab(k=2)")]) == {1}
    [axes] = report.parameter_curves(store, "peak").axes
    assert axes.get_xlabel() == "k" and axes.lines[0].get_xdata().tolist() == [1, 2, 4]
    assert {a.get_xlabel() for a in report.contours(store).axes} == {"x"}
    assert (
        "x = 0.5, y = 0.5" in report.probe_histories(store, problem="slab(k=1)").axes[0].get_legend_handles_labels()[1]
    )
    assert report.method_bars(store).axes[0].get_xscale() == "log"
    for draw in (report.quantity_dots, report.performance_profiles, report.residual_histories):
        assert len(draw(str(store)).axes) == len(draw(plain(store)).axes)


def test_a_users_history_is_kept(store):
    history = bench.store.history(store, problem="slab(k=1)", method="damped", tolerance=1e-8)
    assert history.residual[0] == 1 and history.sizes["iteration"] > 100
    assert history.residual[-1] / history.residual[-2] == pytest.approx(np.cos(np.pi / 8), rel=1e-6)
    short = bench.method(lambda system, tolerance: (system.start, 3, [1.0]), name="short")
    assert "returned 1 residuals for 3 iterations" in bench.solve("pipe", short, 4).message


@pytest.mark.parametrize("problem", ["square_laplace", "mixed_plate", "annulus", "pipe(shape=circle)", "aerofoil"])
def test_indices_and_coordinates_place_the_unknowns(problem):
    seen = {}

    @bench.method
    def looking(system, tolerance):
        x = np.linalg.lstsq(system.matrix.toarray(), system.rhs)[0]
        seen.update(x=x, indices=system.indices, coordinates=system.coordinates)
        return x, 1

    u = bench.solve(problem, looking, 10, 14).u
    assert np.ptp(u.values[tuple(seen["indices"])] - seen["x"]) < 1e-9
    for name, index, at in zip(u.dims, seen["indices"], seen["coordinates"], strict=True):
        np.testing.assert_array_equal(u[name].values[index], at)


def test_a_performance_profile_by_hand():
    time = np.array([[1, 2, 8], [3, np.nan, 1.5], [np.nan] * 3, [2, 2, 1]])
    status = np.where(np.isnan(time), 3, 1)
    ds = xr.Dataset(
        {"time": (("problem", "method"), time), "status": (("problem", "method"), status)},
        {"problem": list("abcd"), "method": list("xyz"), "M": 8},
    )
    found = analysis.performance_profile(ds)
    assert found.ratio.values.tolist() == [1, 2, 8]
    assert (4 * found.share).values.tolist() == [[1, 3, 3], [0, 2, 2], [2, 2, 3]]


def test_a_medians_interval_lies_between_two_repeats(store):
    found, repeats = analysis.median_time(store), bench.store.samples(store)
    np.testing.assert_array_equal([found.low, found.high], [repeats.min("repeat"), repeats.max("repeat")])
    assert (found.coverage == 1 - 2 / 64).all() and analysis.median_time(store, 0.99).low.isnull().all()
    np.testing.assert_array_equal(analysis.median_time(store, 0.75).low, np.sort(repeats.values)[..., 1])


def test_tables_and_figures_for_a_paper(cli):
    name = r"a|b_1 & 5% $x$ <i> \input{y} 熱"
    own = f"Problem({name!r}, Rectangle(), source=-1, boundary=Dirichlet(0))"
    cli("submit", write_study(f"{own}, ['direct', 'sor'], 8"))
    for suffix, escaped in (
        ("md", r"a\|b\_1 &amp; 5% \$x\$ &lt;i&gt; \\input{y}"),
        ("tex", r"a\textbar{}b\_1 \& 5\% \$x\$ \textless{}i\textgreater{} \textbackslash{}input\{y\}"),
    ):
        cli("export", "results/study.zarr", f"tasks.{suffix}")
        cli("report", "results/study.zarr", "--out", f"findings.{suffix}")
        assert all(escaped in Path(f"{stem}.{suffix}").read_text("utf-8") for stem in ("tasks", "findings"))
    for form, start in (("pdf", b"%PDF"), ("svg", b"<?xml")):
        cli("report", "results/study.zarr", "--figures", "figures", "--format", form)
        assert Path(f"figures/method_bars_time.{form}").read_bytes().startswith(start)
    if shutil.which("fc-list") and subprocess.check_output(["fc-list", ":charset=71b1"]):
        with warnings.catch_warnings(action="error"):
            report.method_bars("results/study.zarr").savefig(io.BytesIO())


def test_compare_can_fail_a_build(cli):
    napping = "@bench.method\ndef mine(s, tolerance):\n    time.sleep(%g)\n    return spsolve(s.matrix, s.rhs), %d"
    for name, change in {"a": (0, 1), "slow": (0.2, 1), "other": (0, 2)}.items():
        cli("submit", write_study("'pipe', mine, 4", napping % change), "--store", name)
    assert "Faster" in cli("compare", "slow", "a", "--fail-if-slower").out
    assert "Slower" in cli("compare", "a", "slow", "--fail-if-slower", code=1).out
    assert "iterations 1 → 2" in cli("compare", "a", "other", "--fail-if-slower", code=1).out


FAULTY = """
def helper(x):
    return 1 // (len(x) - 9)
@bench.method
def mine(system, tolerance):
    print("step\\x1b[2J", end="\\r")
    print("size", helper(system.rhs))
    return spsolve(system.matrix, system.rhs), 1
"""


def test_an_error_names_its_line_and_solve_shows_its_traceback(cli):
    done = cli("submit", write_study("'pipe', ['sor', mine], [4, 6], tolerance=1e-5", FAULTY), code=1)
    assert "(study.py, line 8, in helper)" in done.out and "size 0" in done.err and "\x1b" not in done.err
    assert "several methods" in cli("solve", "--study", "study.py", code=2).err
    out = cli("solve", "--study", "study.py", "--method", "mine", "-M", 6, "--profile").out
    assert "mine on pipe, 6 × 6, tolerance 1e-05" in out and re.search(r"study.py:\d+\(helper\)", out)
    command = [sys.executable, "-m", "bench", "solve", "--study", "study.py", "--method", "mine", "--pdb"]
    ran = subprocess.run(command, input=b"p len(x) * 111\nq\n", capture_output=True)
    assert ran.returncode == 1 and b"Traceback" in ran.stderr and b"len(x) - 9" in ran.stderr and b"999" in ran.stdout
