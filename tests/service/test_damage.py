"""A store knows when it is damaged or half copied."""

import json
import shutil
from pathlib import Path

import pytest

import bench
from bench.study.loader import load
from tests.processes import ROOT, assert_not_recomputed, assert_same_results, plain, write_study

STORE = "results/study.zarr"
STUDY = "['pipe', 'annulus'], ['sor', 'direct'], [4, 6], omega=[1.2, 1.4], keep=('history', 'solution')"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("original"))
        bench.run(load(Path(write_study(STUDY))), STORE)
    return folder / STORE


@pytest.fixture
def before(original, here):
    shutil.copytree(original, STORE)
    write_study(STUDY)
    return plain(STORE)


def chunk(array, store=STORE):
    return min(path for path in Path(store, array).rglob("*") if path.is_file() and path.name != "zarr.json")


def test_no_file_can_be_lost_or_cut_short_unnoticed(before):
    files = [p for p in Path(STORE).rglob("*") if p.is_file() and "run" not in p.parts and p.name != "root.json"]
    assert len(files) > 150
    for k, path in list(enumerate(sorted(files)))[::3]:
        content = path.read_bytes()
        path.unlink() if k % 2 else path.write_bytes(content[: len(content) // 2])
        with pytest.raises(bench.InputError, match="damaged"):
            bench.store.load(STORE)
        path.write_bytes(content)
    assert bench.store.load(STORE).time.equals(before.time)


@pytest.mark.parametrize(
    ("lost", "tasks"), [("time", 12), ("poiseuille", 6), ("M", 0), ("status", 12), ("solution/u", 1), ("", 0)]
)
def test_every_command_names_the_damage_and_submit_mends_it(cli, before, lost, tasks):
    (chunk(lost) if lost else Path(STORE, "zarr.json")).unlink()
    assert json.loads(cli("status", STORE, "--json", code=1).out)["lost"] == tasks
    assert "damaged" in cli("status", STORE, code=1).out
    for command in (["report"], ["export", "t.csv"], ["compare", STORE], ["drop", "-M", 4]):
        assert "damaged" in cli(command[0], STORE, *command[1:], code=2).err
    salvaged = bench.store.load(STORE, damaged=True)
    done = cli("submit", "study.py")
    assert "damaged" in done.err and f" {tasks} to run" in done.out
    assert_same_results(plain(STORE), before)
    assert_not_recomputed(salvaged, bench.store.load(STORE))


def test_a_chunk_of_another_version_is_noticed(cli, before, original):
    for _ in range(2):  # so that the chunks have the same names again
        cli("submit", "study.py", "--rerun")
    shutil.copy(chunk("time", original), chunk("time"))
    assert "checksums" in cli("report", STORE, code=2).err


def test_a_copy_that_stopped_early_is_begun_again(cli, before):
    for path in sorted(Path(STORE).iterdir())[2:]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert "half copied" in cli("status", STORE, code=2).err
    assert "12 to run" in cli("submit", "study.py").out
    assert_same_results(plain(STORE), before)


@pytest.mark.parametrize("lost", ["time", "M", "history/residual"])
def test_damage_in_format_1(cli, lost):
    shutil.unpack_archive(ROOT / "tests/answers/format_1.zip", STORE)
    before = bench.store.load(STORE)
    Path("study.py").write_text(before.study_source, encoding="utf-8")
    chunk(lost).unlink()
    assert "damaged" in cli("report", STORE, code=2).err and "damaged" in cli("submit", "study.py").err
    assert bench.store.load(STORE).iterations.equals(before.iterations)
