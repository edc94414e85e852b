"""Studies with an accuracy, and graded problems in stores."""

from dataclasses import replace

import pytest

import bench
from bench import InputError, Study, analysis, graded
from bench.cluster.connect import local
from benchmarks.hard_cases import hard_cases
from tests.processes import assert_not_recomputed, plain, write_study

LINE = hard_cases()["microstrip"].problem


@pytest.fixture(scope="module")
def client():
    with local(1, 1) as client:
        yield client


def grids(ds, problem):
    tasks = bench.store.tasks(ds)
    return sorted(set(zip(tasks.M[tasks.problem == problem], tasks.N[tasks.problem == problem], strict=True)))


def said(ds, *accuracy):
    return " ".join(sentence for finding in analysis.findings(ds, *accuracy) for sentence in finding.sentences)


def test_a_study_adds_grids_until_it_reaches_its_accuracy_and_grows_for_more(here, client):
    def run(accuracy):
        study = Study([LINE, graded(LINE)], "direct", accuracy=accuracy, max_nodes=40_000, keep="solution")
        return bench.run(study, "a.zarr", client)

    rough = run(0.05)
    before = plain("a.zarr")
    ds = run("0.1%")
    assert_not_recomputed(before, plain("a.zarr"))
    answer = bench.refine(LINE)
    assert len(grids(rough, "graded(microstrip)")) < len(answer.steps)
    assert grids(ds, "graded(microstrip)") == [step[:2] for step in answer.steps]
    assert grids(ds, "microstrip")[-1] == (128, 128)

    found = analysis.grid_convergence(ds.sel(problem="graded(microstrip)"), "q").squeeze()
    assert found.accuracy == 0.001
    assert found.estimate.item() == pytest.approx(answer.value["q"], rel=1e-9)
    assert found.uncertainty.item() == pytest.approx(answer.uncertainty["q"], rel=1e-4)
    assert f"q of graded(microstrip) is {str(answer).removeprefix('q = ')}" in said(ds)
    assert "A finer grid for microstrip would exceed max_nodes = 40,000" in said(ds)
    panels = {axes.get_title(): axes for axes in bench.report.convergence_curves(ds, "q").axes}
    assert list(panels) == ["microstrip", "graded(microstrip)"]
    assert panels["graded(microstrip)"].lines[1].get_ydata()[0] == found.estimate.item()

    M, N = answer.steps[-1][:2]
    kept = bench.store.solution("a.zarr", problem="graded(microstrip)", M=M, N=N)
    assert kept.u.values == pytest.approx(answer.result.values, abs=1e-9, nan_ok=True)
    assert kept.k.max() == 3.9


def test_with_its_own_grids_a_study_judges_by_its_accuracy_and_recommends_grading(here, client):
    ds = bench.run(
        Study(["motz", "graded(nafems_t4)"], "direct", M=[16, 32, 64, 128], accuracy=0.001), "a.zarr", client
    )
    assert "potential of motz is not yet grid independent to 0.1%" in said(ds)
    assert "limit of temperature of graded(nafems_t4) is already known" in said(ds) and "it is 18.25" in said(ds)
    assert "The uniform grids of motz fall short. Try bench.graded" in said(ds)
    assert "bench.graded" not in said(ds, 0.05)
    found = analysis.grid_convergence(ds, "potential").sel(problem="motz").squeeze()
    assert abs(found.estimate - 317.063) < found.uncertainty < abs(found.value - 317.063)


def test_rounds_stop_where_a_finer_grid_cannot_help(here, client):
    peak = replace(
        LINE, quantities={"peak": lambda result: abs(result.gradient()[0]).max(initial=0, where=result.values >= 0)}
    )
    ds = bench.run(Study([graded(peak), "graded(l_shape)"], "direct", accuracy=0.001), "a.zarr", client)
    assert ds.M.max() < 200
    assert "may be no limit" in said(ds)
    assert ds.error_l2.min() < 0.001 * ds.solution_range.sel(problem="graded(l_shape)").max()


def test_the_command_runs_rounds_and_notices_a_change_of_grading(cli):
    def write(toward):
        write_study(f"bench.graded('motz', toward={toward}), 'direct', accuracy=0.0002", "import bench")

    write([(0.5, 0.5)])
    assert "Finer grids are then added in rounds" in cli("submit", "study.py", "--dry-run").out
    out = cli("submit", "study.py", "--workers", 1).out
    assert out.count("to run.") > 1 and "potential of graded(motz) is 317.06" in out
    assert ", 0 to run" in cli("submit", "study.py").out
    assert ", 1 to run" in cli("submit", "study.py", "--accuracy", "2e-5", "--workers", 1).out
    M, N = grids(bench.store.load("results/study.zarr"), "graded(motz)")[3]
    assert M != N and f"graded(motz), {M} × {N}" in cli("solve", "--study", "study.py", "-M", M).out
    write([(0.5, 0.6)])
    assert "grading" in cli("submit", "study.py", code=2).err


@pytest.mark.parametrize(
    "arguments, pattern",
    [
        ({"accuracy": 2}, "accuracy is 2"),
        ({"accuracy": 0.01, "max_nodes": 5}, "max_nodes is 5"),
        ({"M": 8, "max_nodes": 5000}, "max_nodes limits the grids that a study chooses"),
        ({"accuracy": 0.01, "problem": replace(LINE, quantities={})}, "no quantities and no exact solution"),
        ({}, "or accuracy=0.001"),
    ],
)
def test_bad_input(arguments, pattern):
    with pytest.raises(InputError, match=pattern):
        Study(**{"problem": "motz", "method": "direct"} | arguments)
