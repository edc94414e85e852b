"""What a store holds, how it grows, and what it refuses."""

import csv
import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bench
from bench import InputError, Study
from bench.changes.fingerprint import fingerprint
from bench.cluster.submit import Submission
from bench.problems.catalogue import PROBLEMS
from bench.schema import DIMENSIONS, MEASURED
from bench.store import loading
from bench.store.files import Files
from bench.store.recorder import Recorder
from bench.store.writer import Writer
from tests.processes import assert_not_recomputed, assert_same_results, plain, write_study

FIRST = {
    "problem": ["square_laplace", "pipe(shape=circle)"],
    "method": ["sor", "gauss_seidel", "fft"],
    "M": [8, 12],
    "omega": [1.2, 1.5, 2.5],
    "repeats": 2,
    "keep": ("history", "solution"),
}
GROWN = FIRST | {
    "problem": ["channel", "pipe(shape=circle)", "square_laplace"],
    "method": ["multigrid", "gauss_seidel", "sor", "fft"],
    "M": [16, 12, 10, 8],
    "omega": [2.5, 1.3, 1.1, 1.5, 1.2],
    "tolerance": [1e-8, 1e-4],
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "first.zarr"
    bench.run(Study(**FIRST), path)
    return path


@pytest.fixture
def store(original, here):
    return shutil.copytree(original, here / "store.zarr")


def test_the_dataset_is_as_documented(store):
    ds = plain(store)
    assert all(variable.dims == tuple(DIMENSIONS) for variable in ds.data_vars.values())
    assert all({"long_name", "units"} <= variable.attrs.keys() for variable in ds.variables.values())
    meanings = ds.status.flag_meanings.split()
    assert ds.status.dtype == np.int8 and meanings[:2] == ["pending", "converged"]
    assert ds.format_version == 3 and "numba" in json.loads(ds.versions)

    def status(**labels):
        return meanings[ds.status.sel({"M": 8, "N": 8, "omega": 1.2} | labels).item()]

    assert status(problem="square_laplace", method="sor", omega=2.5) == "diverged"
    assert status(problem="square_laplace", method="sor", N=12) == "not_planned"
    assert status(problem="pipe(shape=circle)", method="fft", omega=1.5) == "skipped"
    assert (ds.iterations.notnull() == (ds.status == 1)).all() and (ds.time.notnull() == (ds.status == 1)).all()
    assert ds.iterations.idxmin("omega").sel({"problem": "square_laplace", "method": "sor", "M": 12, "N": 12}) == 1.5
    assert (ds.time.sel({"method": "gauss_seidel", "M": 8, "N": 8}).std("omega") < 1e-18).all()
    np.testing.assert_allclose(plain(store, group="timing").samples.median("repeat"), ds.time_run)
    assert "u" in plain(store, group="solution")


def test_each_task_equals_a_single_solve(store):
    tasks = bench.store.tasks(bench.store.load(store))
    assert len(tasks) == 2 * 2 * (3 + 1 + 1)
    for task in tasks.to_dict("records"):
        labels = {name: task[name] for name in DIMENSIONS if name != "omega" or task["method"] == "sor"}
        result = bench.solve(**labels)
        assert (task["status"], task["message"]) == (result.status, result.message)
        for name in (name for name in [*MEASURED, *result.quantities] if "time" not in name):
            np.testing.assert_equal(task[name], getattr(result, name))
        if task["status"] == "converged" and task["M"] == 12:
            np.testing.assert_array_equal(bench.store.solution(store, **labels).u, result.values)
            np.testing.assert_array_equal(bench.store.history(store, **labels).probe, result.probes)


@pytest.mark.slow
def test_growing_runs_only_what_is_new_and_shrinking_loses_nothing(store, here):
    before, field = plain(store), {"problem": "square_laplace", "method": "sor", "M": 8, "N": 8, "omega": 1.5}
    history = bench.store.history(store, **field)
    bench.run(Study(**GROWN), store)
    grown = plain(store)
    assert_not_recomputed(before, grown)
    bench.run(Study(**GROWN), here / "fresh.zarr")
    assert_same_results(grown, plain(here / "fresh.zarr").reindex_like(grown))
    assert bench.store.history(store, **field, tolerance=1e-8).equals(history)
    bench.run(Study(**FIRST | {"omega": None, "M": 8}), store)
    assert_not_recomputed(grown, after := plain(store).isel(omega=slice(-1)))
    assert_same_results(grown, after)
    assert plain(store).omega_used.sel({"problem": "square_laplace", "method": "sor", "M": 8, "N": 8})[-1, 0] > 1.4


@pytest.mark.parametrize("rerun", [False, True])
@pytest.mark.slow
def test_a_crash_at_any_write_while_growing_leaves_the_store_whole(store, here, rerun):
    before, copies = plain(store), []

    class Filmed(Files):
        """Copies the store as a crash would leave it, now and then, and on both sides of the switch."""

        steps = 0

        def film(self, key):
            self.steps += 1
            if self.steps % 17 == 0 or key == "zarr.json":
                copies.append(shutil.copytree(store, here / f"crash-{self.steps}"))

        def put(self, key, content, durable=True):
            self.film(key)
            super().put(key, content, durable=False)
            if key == "zarr.json":
                self.film(key)

        def remove(self, key):
            self.film(key)
            super().remove(key)

    Writer(Filmed(str(store)), Submission(Study(**GROWN), Files(str(store)), rerun=rerun).plan(), 3)
    generations = set()
    for copy in copies:
        seen = plain(copy)
        generations.add(seen.generation)
        if rerun and seen.generation > before.generation:
            assert seen.time.isnull().all() and not (seen.status == 1).any()
        else:
            assert_not_recomputed(before, seen)
        Writer(Files(str(copy)), Submission(Study(**GROWN), Files(str(copy)), rerun=rerun).plan(), 3)
        assert_same_results(plain(copy), plain(store))
    assert generations == {1, 2}


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_loses_nothing(store, here, monkeypatch):
    before, put = plain(store), Files.put

    def full(files, key, content, durable=True):
        if key.startswith("residual/c") and loading.read(files).shape[0] == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        put(files, key, content, durable)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="No space left"):
        patch.setattr(Files, "put", full)
        bench.run(Study(**GROWN), store)
    assert_not_recomputed(before, plain(store))
    assert int((bench.store.load(store).time.notnull() != (plain(store).status == 1)).sum()) == 0
    assert not (bench.run(Study(**GROWN), store).status == 0).any()


def test_a_slow_store_holds_the_workers_back(here, monkeypatch):
    backlog, add = [], Recorder.add

    def watched(recorder, outcomes, *rest):
        add(recorder, outcomes, *rest)
        backlog.append(recorder._bytes_received - recorder._bytes_written)

    monkeypatch.setattr(Recorder, "add", watched)
    monkeypatch.setattr("bench.store.recorder._MOST_BACKLOG_BYTES", 0)
    ds = bench.run(Study("pipe", ["cg", "fft", "multigrid"], 8, keep="solution"), "s.zarr", workers=1)
    assert (ds.status == 1).all() and max(backlog) <= 10**6  # never more than the one task's field


MINE = """
import shapes
HEAT = 1.0
def source(x, y):
    return -HEAT * shapes.bump(x)
@bench.method
def mine(system, tolerance):
    from counting import COUNT
    return spsolve(system.matrix, system.rhs), COUNT
wanted = {"mid": lambda result: result.at(0.5, 0.5)}
plate = Problem("plate", Rectangle(), source=source, boundary=Dirichlet(0), quantities=wanted)
"""


@pytest.mark.slow
def test_a_change_of_meaning_is_refused_and_a_comment_is_not(processes):
    def submit(edit=("", ""), *flags, code=0):
        write_study("plate, [mine, 'sor'], [8, 12], omega=[1.2, 1.4]", MINE)
        files = {"study.py": Path("study.py").read_text(), "shapes.py": "def bump(x):\n    return x + 1\n"}
        for name, text in (files | {"counting.py": "COUNT = 3\n"}).items():
            Path(name).write_text(text.replace(*edit))
        process = processes.bench("submit", "study.py", *flags)
        assert process.wait() == code, process.output()
        return process.output()

    submit()
    before = plain("results/study.zarr")
    assert "0 to run" in submit(("    return", "    '''Words.'''\n    # a comment\n\n    return"), "--dry-run")
    assert "0 to run" in submit(("[mine, 'sor'], [8, 12]", "['SOR', mine], [12, 8]"), "--dry-run")
    for edit, words in [
        (("HEAT = 1.0", "HEAT = 2.0"), 'the problem "plate" has changed (source)'),
        (("x + 1", "x + 2"), 'the problem "plate" has changed (source)'),
        (("COUNT = 3", "COUNT = 4"), 'the method "mine" has changed'),
        (("0.5, 0.5", "0.5, 0.25"), "(quantity mid)"),
        (("1.4]", "1.4], criterion='update'"), "criterion was 'residual' and is now 'update'"),
    ]:
        output = submit(edit, code=2)
        assert words in output and "--rerun" in output
    assert plain("results/study.zarr").identical(before)
    submit(("HEAT = 1.0", "HEAT = 2.0"), "--rerun")
    np.testing.assert_allclose(plain("results/study.zarr").mid, 2 * before.mid, rtol=1e-12)


def test_a_built_in_problem_that_was_altered_is_not_taken_for_the_original():
    annulus = bench.problems.annulus
    assert all(fingerprint(factory()) == {"definition": "built-in"} for factory in PROBLEMS.factories.values())
    assert fingerprint(replace(annulus(), k=2)) != fingerprint(annulus())
    assert fingerprint(replace(annulus(p=3), name="mine")) != fingerprint(replace(annulus(p=4), name="mine"))


def test_results_outside_a_rerun_that_a_change_outdates_are_withdrawn(here):
    def study(source, M):
        return Study(bench.Problem("p", bench.Rectangle(), source=source, boundary=bench.Dirichlet(0)), "direct", M)

    bench.run(study(1, [4, 6]), "s.zarr")
    with pytest.raises(InputError, match="has changed"):
        bench.run(study(2, 8), "s.zarr")
    assert bench.store.tasks(bench.run(study(2, 4), "s.zarr", rerun=True)).M.tolist() == [4]


def test_users_text_stays_text(cli):
    names = ['=HYPERLINK("x")', "<script>alert(1)</script>", "[red]$\\frac{$[/red]\x1b[2J", "1-2", '_é, "b"']
    problems = f"[Problem(name, Rectangle(), boundary=Dirichlet(1)) for name in {names!r}]"
    failing = "@bench.method\ndef failing(system, tolerance):\n    raise ValueError('<b>@[bold]')"
    out = cli(
        "submit", write_study(f"{problems}, ['sor', 'cg', failing], [4, 6, 8], keep='solution'", failing), code=1
    ).out
    assert "[red]" in out and "[bold]" in out and "\x1b" not in out
    cli("export", "results/study.zarr", "tasks.csv")
    with open("tasks.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 45
    assert {row["problem"] for row in rows} == {"'" + names[0], names[1], names[2], "'1-2", names[4]}
    cli("report", "results/study.zarr")
    page = Path("results/study.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;script&gt;" in page and "&lt;b&gt;@[bold]" in page


def test_a_newer_format_is_refused(store):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 3', '"format_version": 99'))
    with pytest.raises(InputError, match="upgrade relaxbench"):
        bench.store.load(store)
