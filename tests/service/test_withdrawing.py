"""Results leave a store only by count, in one step, and can be had back."""

import shutil
from pathlib import Path

import pytest

import bench
from bench.cluster.submit import Submission
from bench.store import editing
from bench.store.files import Files, open_files
from bench.store.lock import Lease
from bench.store.writer import Writer
from bench.study.loader import load
from tests.processes import ROOT, assert_not_recomputed, assert_same_results, plain, write_study

STORE = "results/study.zarr"
MINE = """
@bench.method
def mine(system, tolerance):
    return spsolve(system.matrix, system.rhs), 3
"""
WHOLE = "['pipe', 'annulus'], ['sor', mine], [4, 6, 8], keep='solution'"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("original"))
        bench.run(load(Path(write_study(WHOLE, MINE))), STORE)
    return folder / STORE


@pytest.fixture
def before(original, here):
    shutil.copytree(original, STORE)
    return plain(STORE)


def assert_back(before, store=STORE):
    after = bench.store.load(store).reindex_like(before)
    assert_not_recomputed(before, after)
    assert bench.store.solution(store, problem="pipe", method="mine", M=6, N=6).u.max() > 0.07


def test_a_narrowed_rerun_says_what_it_withdraws_and_restore_undoes_it(cli, before):
    write_study("'pipe', mine, 4, keep='solution'", MINE.replace("    return", "    print('here')\n    return"))
    assert "6 of its results no longer match" in cli("submit", "study.py", code=2).err
    for flags in (["--dry-run"], []):
        out = cli("submit", "study.py", "--rerun", *flags).out
        assert "6 stored result(s)" in out and "1 to be recomputed, and 5 that the study no longer asks for" in out
    assert len(bench.store.tasks(STORE)) == 7
    assert "6 withdrawn result(s) are restored, and 1 are withdrawn" in cli("restore", STORE).out
    assert_back(before)
    assert "0 to run" in cli("submit", write_study(WHOLE, MINE), "--dry-run").out
    assert bench.store.restore(STORE) == (1, 6) and len(bench.store.tasks(STORE)) == 7


def test_a_changed_option_withdraws_everything_by_count(cli, before):
    assert "12 stored result(s)" in cli("submit", write_study("'pipe', 'sor', 4, repeats=5"), "--update").out
    assert plain(STORE).time.size == 1
    cli("restore", STORE)
    assert_back(before)


def test_submit_reports_on_the_study_as_it_now_is(cli, before):
    out = cli("submit", write_study(WHOLE.replace(", mine", ""))).out
    assert "mine" not in out and "also holds 6 result(s)" in out


def test_drop(cli, before):
    assert "6 results would be removed" in cli("drop", STORE, "--method", "MINE", "--dry-run").out
    assert 'did you mean "mine"' in cli("drop", STORE, "--method", "mien", code=2).err
    assert (
        "4, 6, 8" in cli("drop", STORE, "-M", 5, code=2).err and "nothing was named" in cli("drop", STORE, code=2).err
    )
    assert "nothing to restore" in cli("restore", STORE, code=2).err and plain(STORE).identical(before)
    assert "removed 2 results" in cli("drop", STORE, "--problem", "annulus(p=2)", "-M", 4).out
    assert bench.store.drop(STORE, problem="pipe") == 6
    after = plain(STORE)
    assert after.problem.values.tolist() == ["annulus"] and after.M.values.tolist() == [6, 8]
    assert "poiseuille" not in after and not Path(STORE, "poiseuille").exists()
    cli("restore", STORE)
    assert "2 to run" in cli("submit", write_study(WHOLE, MINE)).out
    assert_same_results(plain(STORE).reindex_like(before), before)
    assert bench.store.drop(STORE, method=["sor", "mine"]) == 12 and "0 tasks" in cli("status", STORE).out


class Killed(BaseException):
    pass


def _dying_at(step, location):
    """Return files whose writer dies at one of its changes, and does not tidy up."""
    files, left = open_files(location), [step]

    def mortal(action):
        def act(key, *rest, **options):
            if not key.startswith("run/") or "withdrawn" in key:
                left[0] -= 1
            if left[0] < 0:
                raise Killed
            return action(key, *rest, **options)

        return act

    files.put, files.remove = mortal(files.put), mortal(files.remove)
    return files


def _update(files):
    submission = Submission(load(Path("study.py")), files, update=True)
    with Lease(files):
        Writer(files, submission.plan(), 3)


@pytest.mark.parametrize("place", ["folder", pytest.param("s3", marks=[pytest.mark.slow, pytest.mark.exhaustive])])
@pytest.mark.parametrize("command", ["update", "drop"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_kill_at_any_change_leaves_the_old_store_or_the_new(before, request, monkeypatch, place, command):
    write_study(WHOLE, MINE.replace("3", "4"))
    top, seen, source = "copies" if place == "folder" else request.getfixturevalue("s3"), set(), Files(STORE)
    for step in range(0, 1000, 11 if place == "folder" else 59):
        copy = open_files(store := f"{top}/{step}.zarr")
        for key in Files(".").sizes(STORE):
            copy.put(key, source.get(key), durable=False)
        try:
            with monkeypatch.context() as patch:
                patch.setattr(editing, "open_files", lambda location, step=step: _dying_at(step, location))
                _update(_dying_at(step, store)) if command == "update" else bench.store.drop(store, method="mine")
            finished = True
        except Killed:
            finished = False
        solved = int((bench.store.load(store).status == 1).sum())
        assert solved == int((plain(store).status == 1).sum())
        seen.add(solved)
        if solved == 6:
            assert bench.store.restore(store) == (6, 0)
        assert_back(before, store)
        if finished:
            break
    assert seen == {12, 6}


def test_an_update_of_format_1_recomputes_only_the_results_in_doubt(cli):
    shutil.unpack_archive(ROOT / "tests/answers/format_1_own.zip", "old.zarr")
    before = bench.store.load("old.zarr")
    if f'"python": "{bench.machine.required_versions()["python"]}.' not in before.versions:
        pytest.skip("this store's functions compare only under the Python that wrote it")
    Path("own.py").write_text(before.study_source)
    done = cli("submit", "own.py", "--store", "old.zarr")
    assert "0 to run" in done.out and "stored results may be outdated" in done.err and "--update" in done.err
    cli("submit", "own.py", "--store", "old.zarr", "--update")
    after = bench.store.tasks("old.zarr").dropna(subset="iteration_error")
    assert set(after.problem) == {"warm", "film"} and (after.query("method == 'sor'").iteration_error < 1e-4).all()
    assert "outdated" not in cli("submit", "own.py", "--store", "old.zarr").err
    cli("restore", "old.zarr")
    assert_not_recomputed(before, bench.store.load("old.zarr"))


def test_the_automatic_omega_can_be_dropped(before):
    bench.store.drop(STORE, omega=float("nan"))
    assert bench.store.load(STORE).method.values.tolist() == ["mine"]


def test_bad_settings_are_refused_before_anything_is_withdrawn(before, cli, monkeypatch):
    write_study(WHOLE, MINE)
    assert "--scheduler is empty" in cli("submit", "study.py", "--rerun", "--scheduler", "", code=2).err
    monkeypatch.setenv("RELAXBENCH_WORKER_WAIT_SECONDS", "-1")
    assert "RELAXBENCH_WORKER_WAIT_SECONDS is '-1'" in cli("submit", "study.py", "--rerun", code=2).err
    assert_back(before)
