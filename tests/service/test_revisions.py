"""Results of different releases, of this package or of a peer, never mix in silence."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy
import shapely

import bench
from bench import Study, peers, revisions
from bench.analysis.wording import findings
from bench.cluster.peer_versions import PeerVersions
from bench.cluster.submit import Submission
from bench.methods.base import METHODS
from bench.revisions import SCHEME, Revision
from bench.status import CODES
from bench.store.checkpoints import Checkpoints
from bench.store.files import open_files
from bench.store.lock import Lease
from bench.store.table import Table
from bench.store.writer import Writer
from tests.processes import ROOT, assert_not_recomputed, plain, write_study

STORE = "results/study.zarr"


@pytest.fixture(autouse=True)
def own_path(here, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def released(monkeypatch):
    """The revisions as they were at format 2, so that later ones do not alter what these tests count."""
    monkeypatch.setattr(revisions, "REVISIONS", entries := list(revisions.UP_TO_FORMAT_2))
    return entries


def recomputed(before, store=STORE):
    """Return the problems and methods whose tasks have run again. No two runs take the same time to the last bit."""
    both = bench.store.tasks(before).merge(bench.store.tasks(store), on=["problem", "method", "M"])
    return set(both[both.time_run_x != both.time_run_y][["problem", "method"]].itertuples(index=False, name=None))


def is_mixed(store=STORE):
    return any(finding.title == "Mixed revisions" for finding in findings(store))


def test_revisions_name_only_the_scheme_and_built_in_methods():
    assert {name for entry in revisions.REVISIONS for name in entry.subjects} <= {SCHEME, *METHODS.factories}
    assert set(peers.BY_METHOD) <= set(METHODS.factories)


def test_old_multigrid_counts_are_named_and_recomputed(cli, released, monkeypatch):
    shutil.unpack_archive(ROOT / "tests/answers/format_1_multigrid.zip", STORE)
    before = bench.store.load(STORE)
    methods = ["multigrid", "cg", "cg(preconditioner=multigrid)"]
    # The fixture also holds results of `direct`, which a later SciPy would outdate.
    monkeypatch.setattr(peers, "installed_version", lambda peer: json.loads(before.versions)["scipy"])
    write_study(f"['square_laplace', 'mixed_plate'], {methods}, [16, 32, 48]")
    warning = "4 stored results may be outdated: an earlier release stored them, and multigrid has since changed"
    assert warning in cli("submit", "study.py", "--dry-run").err
    done = cli("submit", "study.py", "--workers", 1)
    assert warning in done.err
    assert "multigrid mixes revisions: 2 results of scheme 1, method 1; 4 results of scheme 2, method 2" in done.out
    assert "cg mixes" not in done.out and not recomputed(before)
    with pytest.warns(UserWarning, match=warning):
        bench.run(Study(["square_laplace", "mixed_plate"], methods, 16), STORE)
    another = write_study("'square_laplace', 'cg', 16", name="another.py")
    assert "4 stored results of other problems" in cli("submit", another, "--store", STORE).err

    done = cli("submit", "study.py", "--update", "--workers", 1)
    assert "4 to run" in done.out and "iterations 7 → " in done.out
    assert recomputed(before) == {("mixed_plate", "multigrid"), ("mixed_plate", "cg(preconditioner=multigrid)")}
    assert not is_mixed() and "earlier release" not in cli("submit", "study.py").err
    cli("restore", STORE)
    assert is_mixed() and warning in cli("submit", "study.py", "--dry-run").err


def test_a_new_revision_outdates_only_what_its_predicate_names(cli, released):
    cli("submit", write_study("['pipe', 'annulus'], ['sor', 'sor(order=ji)', 'direct'], 6"), "--workers", 1)
    before = bench.store.load(STORE)
    shutil.copytree(STORE, "before.zarr")
    released.append(Revision([SCHEME], "rings are rounder", lambda problem, method: problem.name == "annulus"))
    released.append(Revision(["sor"], "it turns", lambda problem, method: revisions.option(method, "order") == "ji"))
    said = cli("submit", "study.py").err
    assert "4 stored results may be outdated" in said and "rings are rounder" in said and "it turns" in said
    cli("submit", "study.py", "--update", "--workers", 1)
    assert recomputed(before) == {("pipe", "sor(order=ji)"), *(("annulus", m) for m in before.method.values)}
    assert set(plain(STORE).revision.sel(solver="sor").values.ravel()) == {"scheme 3, method 2"}
    assert "(scheme 2, method 1 against scheme 3, method 2)" in cli("compare", "before.zarr", STORE).out

    del released[-2:]
    assert "6 stored results may be outdated: a later release" in cli("submit", "study.py", "--dry-run").err


CORRECTED = """
from shapely import box
from bench import Dirichlet, Flux, Materials, Polar, Problem, Rectangle
def plate(name, domain=Rectangle(), boundary=Dirichlet(0), **data):
    return Problem(name, domain, boundary=boundary, **data)
problems = [
    plate('sector', Polar((0.2, 1)), k=Materials(1, [(box(0.2, -0.5, 1, 0.5), 50)]), source=-1),
    plate('slit', Rectangle(inside=box(0, 0, 1, 1) - box(0, 0.5, 0.75, 0.5625)), source=-1),
    plate('step', source=lambda x, y: 1.0 * (x < 0.3)),
    plate('heater', source=Materials(0, [(box(0.3, 0, 0.32, 1), 1)])),
    plate('smooth', source=lambda x, y: x * y, k=lambda x, y: 1 + x),
    'l_shape',
    'pipe(shape=circle)',
]
"""


def test_the_corrections_since_format_2_name_only_the_results_that_they_touch(cli, monkeypatch):
    write_study("problems, 'sor', [16, 64]", CORRECTED)
    with monkeypatch.context() as earlier:
        earlier.setattr(revisions, "REVISIONS", list(revisions.UP_TO_FORMAT_2))
        cli("submit", "study.py", "--workers", 1)
    before = bench.store.load(STORE)
    assert "10 results of sector, slit" in str(findings(STORE)[0])
    warning = cli("submit", "study.py").err
    assert "5 stored results may be outdated" in warning and '(results of "sector", "slit", "step")' in warning
    assert "5 results of sector, slit and step" in str(findings(STORE))
    cli("submit", "study.py", "--update", "--workers", 1)
    assert {problem for problem, _ in recomputed(before)} == {"sector", "slit", "step"}
    assert "earlier release" not in str(findings(STORE))


def test_the_findings_name_the_results_of_a_built_in_problem_that_a_correction_touches(here, monkeypatch):
    study = Study(["pipe", "random_medium(kind=two_phase)"], ["direct", "sor"], 8, omega=[1.5, 1.6])
    with monkeypatch.context() as earlier:
        earlier.setattr(revisions, "REVISIONS", list(revisions.UP_TO_FORMAT_2))
        ds = bench.run(study, STORE, workers=1)
    assert "3 results of random_medium(kind=two_phase) came from it" in str(findings(ds))
    assert "1 result of random_medium" in str(findings(ds.sel({"method": "direct"})))
    assert "earlier release" not in str(findings(ds.sel(problem="pipe")))


def test_results_that_were_too_loose_or_missed_a_feature_are_picked_by_their_own_numbers():
    heater = bench.Materials(0, [(shapely.box(0.3, 0, 0.32, 1), 1)])
    problem = bench.Problem("p", bench.Rectangle(), boundary=bench.Dirichlet(0), source=heater, quantities={"q": abs})
    variables = {name: np.full((2, 2, 1, 2), 1.0) for name in ("status", "iterations_run", "solution_range", "q")}
    variables |= {"unresolved": np.zeros((2, 2, 1, 2)), "iteration_error": variables["q"] * [1e-9, 0.3]}
    variables["q_iteration_error"] = variables["iteration_error"]
    variables |= {"defect": variables["q"] * np.nan, "residual": variables["q"] * 1e-9}
    M, N, _, tolerance = np.ix_([16, 64], [16, 64], [1], [1e-8, 1e-2])
    stored = revisions.StoredResults(variables, M, N, tolerance)
    flags = np.any([entry.among(problem, stored) for entry in revisions.REVISIONS if entry.among], 0)
    np.testing.assert_array_equal(flags, np.broadcast_to((M == 16) | (tolerance == 1e-2), flags.shape))


def test_only_singular_problems_that_stalled_near_the_goal_are_picked_for_their_balance():
    stalled, converged = CODES[bench.Status.STAGNATED], CODES[bench.Status.CONVERGED]
    cases = [(stalled, 1e-5, 1e-9), (converged, 1e-5, 1e-11), (stalled, np.nan, 1e-9), (stalled, 1e-5, 1e-3)]
    variables = dict(zip(("status", "defect", "residual"), np.array(cases).T, strict=True))
    stored = revisions.StoredResults(variables | {"iterations_run": np.ones(4)}, 1024, 1024, np.array(1e-10))
    [entry] = [entry for entry in revisions.REVISIONS if "balanced" in entry.change]
    assert entry.among(None, stored).tolist() == [True, False, False, False]


def test_a_checkpoint_of_another_revision_is_not_resumed(released):
    files = open_files(STORE)

    def checkpoints():
        return Checkpoints(files, Submission(Study("pipe", "sor", 8), files).plan(), discard=False)

    plan = Submission(Study("pipe", "sor", 8), files).plan()
    with Lease(files):
        Writer(files, plan)
    checkpoints().replace(0, b"state")
    assert checkpoints().found == {0: b"state"}
    released.append(Revision(["sor"], "it turns"))
    assert not checkpoints().found


def test_a_peers_version_counts_as_a_revision(cli, monkeypatch):
    cli("submit", write_study("'pipe', ['sor', 'direct', 'fft', 'pyamg', 'hypre_pfmg'], [4, 8]"), "--workers", 1)
    solved = bench.store.tasks(STORE).query("status == 'converged'")
    versions = {peer: peers.installed_version(peer) for peer in ("SciPy", "PyAMG", "hypre")}
    assert versions["SciPy"] == scipy.__version__
    for peer, methods in {"SciPy": ["direct", "fft"], "PyAMG": ["pyamg"], "hypre": ["hypre_pfmg"]}.items():
        results = solved[solved.method.isin(methods)]
        assert len(results) == (2 * len(methods) if versions[peer] else 0)
        assert results.revision.str.endswith(f", {peer} {versions[peer]}").all()
        monkeypatch.setattr(peers, "installed_version", (versions | {peer: "99.0"}).get)
        done = cli("submit", "study.py", "--update", "--dry-run")
        assert (f"{len(results)} stored result(s) would be withdrawn" in done.out) == bool(versions[peer])
        assert (f"{peer} {versions[peer]}, and tasks now use {peer} 99.0" in done.out) == bool(versions[peer])
    monkeypatch.setattr(peers, "installed_version", lambda peer: None)
    assert not cli("submit", "study.py", "--dry-run").err


def test_a_remote_clusters_own_version_of_a_peer_is_remembered(monkeypatch):
    monkeypatch.setattr(peers, "installed_version", lambda peer: "5.0")
    first = PeerVersions(is_local=False)
    assert not first.learn("pyamg", "5.0") and first.learn("pyamg(kind=aggregation)", "5.1")
    table = Table({}, {}, {PeerVersions.ATTRIBUTE: json.dumps(first.of_workers)})
    for is_local, expected in ((False, "5.1"), (True, "5.0")):
        later = PeerVersions(is_local)
        later.recall(table)
        assert later.expected("PyAMG") == expected
    assert first.learn("pyamg", "5.0") and not first.of_workers


def test_a_store_of_format_2_opens_whole_and_grows(cli, released):
    shutil.unpack_archive(ROOT / "tests/answers/format_2.zip")
    stored, before = plain("old.zarr"), bench.store.load("old.zarr")
    assert before.format_version == 2 and "19 tasks" in cli("status", "old.zarr").out
    np.testing.assert_array_equal(before.revision_quantity, stored.revision)
    task = {"problem": "plate", "method": "direct", "M": 8, "N": 8}
    assert before.revision.sel(task).item() == "scheme 2, method 1, SciPy 1.17.1"
    assert bench.store.solution("old.zarr", **task).u[2, 2] == pytest.approx(stored.revision.sel(task).item())
    assert bench.store.restore("old.zarr") == (1, 0)
    assert bench.store.tasks("old.zarr").revision_quantity.count() == 10 and not is_mixed("old.zarr")
    if f'"python": "{bench.machine.required_versions()["python"]}.' not in before.versions:
        pytest.skip("this store's functions compare only under the Python that wrote it")

    study = Path("study.py").read_text()
    Path("edited.py").write_text(study.replace("x < 0.7", "x < 0.6"))
    assert 'the problem "plate" has changed (source).' in cli("submit", "edited.py", "--store", "old.zarr", code=2).err
    Path("study.py").write_text(study.replace("timeout=0.5", "timeout=60"))
    assert "2 to run" in cli("submit", "study.py", "--store", "old.zarr", "--dry-run").out
    Path("study.py").write_text(study.replace("M=[6, 8]", "M=[4, 6, 8]"))
    for expected in ("10 to run", "0 to run"):
        done = cli("submit", "study.py", "--store", "old.zarr", "--workers", 1)
        assert expected in done.out
        # That release did not see what np.memmap reads. It saw all that the other functions read.
        assert done.err.count("did not record") == 1 and 'all that the method "mapped" may read' in done.err
    assert plain("old.zarr").format_version == 3
    assert_not_recomputed(stored, plain("old.zarr"))
    Path("helper.py").write_text("def count(M):\n    return M + 2\n")
    assert 'method "mine" has changed (module helper)' in cli("submit", "study.py", "--store", "old.zarr", code=2).err


SLOW = "".join(
    f"@bench.method\ndef {name}(system, tolerance):\n    time.sleep(0.2)\n"
    "    return spsolve(system.matrix, system.rhs), 1\n"
    for name in ("first", "second")
)


def test_each_timeout_is_run_again_once_its_own_limit_is_raised(cli):
    def submit(methods, timeout, *flags):
        return cli("submit", write_study(f"'pipe', {methods}, 4, timeout={timeout}", SLOW), "--workers", 1, *flags).out

    submit("[first, second]", 0.05)
    submit("first", 60)
    rows = bench.store.tasks(STORE)
    assert rows.status.tolist() == ["converged", "timeout"] and rows.time_limit[1] == 0.05
    assert "0 to run" in submit("[first, second]", 0.01)
    assert "0 to run" in submit("[first, second]", 0.05, "--dry-run")
    assert "1 to run" in submit("[first, second]", None, "--dry-run")
    assert "1 to run" in submit("[first, second]", 60)
    assert bench.store.tasks(STORE).status.tolist() == ["converged"] * 2


@pytest.mark.parametrize("variable", ["mid", "error_max"])
@pytest.mark.parametrize(
    ("before", "after", "change"),
    [
        (2, np.nan, "2 → nan"),
        (np.nan, 2, "nan → 2"),
        (2, np.inf, "2 → inf"),
        (np.inf, -np.inf, "inf → -inf"),
        (np.nan, np.nan, ""),
        (np.inf, np.inf, ""),
    ],
)
def test_compare_sees_a_value_that_is_not_finite(variable, before, after, change):
    shutil.unpack_archive(ROOT / "tests/answers/format_1_own.zip", STORE)
    ds = bench.store.load(STORE).sel({"problem": ["plate"], "method": ["sor"], "M": [8], "N": [8]})
    first, second = (ds.assign({variable: ds.time * 0 + value}) for value in (before, after))
    assert bench.analysis.compare(first, second).change.item() == (change and f"{variable} {change}")


def test_compare_names_a_quantity_that_only_one_store_has():
    shutil.unpack_archive(ROOT / "tests/answers/format_1_own.zip", STORE)
    ds = bench.store.load(STORE)
    assert "only the first has the quantity mid" in " ".join(bench.analysis.compare(ds, ds.drop_vars("mid")).warnings)
