"""What a task reads is followed by whatever route, or else submit says that it cannot be, and offers `inputs`."""

import os
import re
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

import bench
from bench import InputError, Study
from kernels.cache import cache_folder
from tests.processes import assert_not_recomputed, plain, write_study
from tests.service.test_changes import SOLVED, STORE, counts, edit, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these tests use a shell and /dev/shm")


@pytest.fixture(autouse=True)
def own_path(here, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def shared_memory():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield folder


def study_of(counting, before="", settings=""):
    """Write a study with a method for each expression, whose value the method returns as its count."""
    methods = "".join(
        f"\n@bench.method\ndef {name}(system, tolerance):\n    return {SOLVED}, int({expression})\n"
        for name, expression in counting.items()
    )
    header = f"import ctypes, os, sqlite3, subprocess\nfrom pathlib import Path\n{before}"
    return write_study(f"'pipe', ['direct', {', '.join(counting)}], 6{settings}", header + methods)


def named(text):
    return set(re.findall(r'method "(\w+)"', text))


def set_count(database, count):
    database.execute("create table if not exists t (count)")
    database.execute("delete from t")
    database.execute("insert into t values (?)", [count])
    database.commit()


def test_files_are_followed_wherever_they_lie_and_however_they_are_opened(cli, here, monkeypatch, shared_memory):
    monkeypatch.setenv("RELAXBENCH_CACHE", os.environ.get("RELAXBENCH_CACHE") or str(cache_folder()))
    monkeypatch.setenv("HOME", str(here / "home"))
    readers = {
        # name: (the file, and the expression that reads it)
        "mapped": ("a.bin", "np.memmap('a.bin', 'S1')[0]"),
        "updating": ("b.txt", "open('b.txt', 'r+').read()"),
        "descriptor": ("c.txt", "os.read(os.open('c.txt', os.O_RDWR), 1)"),
        "in_memory": (f"{shared_memory}/d.txt", f"np.loadtxt('{shared_memory}/d.txt')"),
        "in_cache": ("home/.cache/e.txt", "(Path.home() / '.cache/e.txt').read_text()"),
        "in_config": ("home/.config/f.txt", "(Path.home() / '.config/f.txt').read_text()"),
        "installed": ("site-packages/g.txt", "np.loadtxt('site-packages/g.txt')"),
        "wandering": ("deep/h.txt", "read_in('deep')"),
        "shell": ("i j.txt", "subprocess.check_output('cat \"i j.txt\" | cat', shell=True)"),
        "redirected": ("k.txt", "os.system('cat <k.txt >out.txt') + np.loadtxt('out.txt')"),
        "elsewhere": ("deep/l.txt", "subprocess.check_output(['cat', 'l.txt'], cwd='deep')"),
        "long_helper": ("long.py", "__import__('long').count(0)"),
    }
    queries = {
        "uri": "query('file:m%20n.db?mode=ro')",
        "whole_uri": f"query('file://{here}/m%20n.db')",
        "logged": "query('live.db')",
    }
    before = """
def read_in(folder):
    with __import__('contextlib').chdir(folder):
        return open('h.txt').read()
def query(name):
    return sqlite3.connect(name, uri=True).execute('select count from t').fetchone()[0]
"""
    counting = {name: expression for name, (_, expression) in readers.items()} | queries
    write({file: "7" for file, _ in readers.values()} | {"long.py": f"def count(x):\n    return 7{' + x' * 400}\n"})
    with closing(sqlite3.connect("m n.db")) as database, closing(sqlite3.connect("live.db")) as live:
        live.execute("pragma journal_mode=wal")  # while it is open, its changes are only in live.db-wal
        set_count(database, 7)
        set_count(live, 7)
        done = cli("submit", study_of(counting, before), "--workers", 1)
        assert counts() == {"direct": 1} | dict.fromkeys(counting, 7)
        assert named(done.err) == {"shell", "redirected", "elsewhere"}
        assert "0 to run" in cli("submit", "study.py", "--dry-run").out

        for file, _ in readers.values():
            edit(file, "7", "8")
        set_count(database, 8)
        set_count(live, 8)
        assert named(cli("submit", "study.py", code=2).err) == set(counting)
        cli("submit", "study.py", "--update", "--workers", 1)
    assert counts() == {"direct": 1} | dict.fromkeys(counting, 8)


def test_a_new_folder_and_an_expanded_variable_count_and_an_output_does_not(cli, monkeypatch):
    monkeypatch.setenv("COUNT", "7")
    write({"runs/1/count.txt": "7"})
    counting = {
        "latest": "open(sorted(glob.glob('runs/*/count.txt'))[-1]).read()",
        "expanded": "os.path.expandvars('$COUNT')",
        "saving": "bool(xr.Dataset({'a': 1}).to_zarr('out.zarr', mode='w')) * 7",
    }
    cli("submit", study_of(counting, "import glob\nimport xarray as xr\n"), "--workers", 1)
    assert "0 to run" in cli("submit", "study.py", "--dry-run").out
    monkeypatch.setenv("COUNT", "8")
    write({"runs/2/count.txt": "8"})
    cli("submit", "study.py", "--update", "--workers", 1)
    assert counts() == {"direct": 1, "latest": 8, "expanded": 8, "saving": 7}


def test_what_cannot_be_followed_is_said_until_inputs_are_declared(cli):
    write({"run.sh": "cat data/*/count.txt", "data/deep/count.txt": "7", "tally.bin": "7"})
    write({"saved.txt": "7", "replaced.txt": "7"})
    counting = {
        "scripted": "subprocess.check_output(['sh', 'run.sh'])",
        "compiled": "ctypes.CDLL('libc.so.6').abs(-7)",
        "tallying": "tally()",
        "saving": "Path('saved.txt').write_text(Path('saved.txt').read_text())",
        "replacing": "replace()",
        "attaching": "bool(sqlite3.connect(':memory:').execute(\"attach 'more.db' as more\"))",
        "calling": "call_self()",
        "pooled": "7 if multiprocessing else 0",
        "scratching": "np.memmap('scratch.bin', mode='w+', shape=7).size and np.memmap('scratch.bin').size",
    }
    before = """
import multiprocessing, socket
def tally():
    with open('tally.bin', 'r+') as file:
        return file.write('7')
def replace():
    Path('new.txt').write_text(Path('replaced.txt').read_text())
    os.replace('new.txt', 'replaced.txt')
    return 7
def call_self():
    with socket.create_server(('127.0.0.1', 0)) as server, socket.create_connection(server.getsockname()):
        return 7
"""
    study_of(counting, before)
    for flags in (["--workers", 1], ["--dry-run"]):
        said = cli("submit", "study.py", *flags).err
        assert named(said) == set(counting) - {"scratching"}
        assert said.count("inputs=[...]") == len(counting) - 1
    first = plain(STORE)

    # The data may have changed between that run and the declaration, so the results cannot simply be adopted.
    edit("data/deep/count.txt", "7", "8")
    study_of(counting, before, ", inputs=['data']")
    for _ in range(2):
        done = cli("submit", "study.py")
        assert "0 to run" in done.out and "cannot follow" not in done.err
        assert done.err.count("ran before the input data was declared") == len(counting)
    assert not cli("submit", "study.py", "--update", "--workers", 1).err
    assert counts()["scripted"] == 8
    assert_not_recomputed(first.sel({"method": ["direct"]}), plain(STORE))

    write({"data/.DS_Store": "litter"})
    assert "0 to run" in cli("submit", "study.py", "--dry-run").out
    for name, text in (("data/deep/count.txt", "9"), ("data/new/count.txt", "")):
        write({"data/deep/count.txt": "8", name: text})
        assert 'the method "scripted" has changed (input data)' in cli("submit", "study.py", code=2).err
    Path("data/new/count.txt").unlink()
    cli("restore", STORE)
    assert "ran before the input data was declared" in cli("submit", "study.py", "--dry-run").err


def test_a_changed_environment_variable_gets_a_warning(cli, monkeypatch):
    monkeypatch.setenv("COUNT", "7")
    monkeypatch.setenv("UNUSED", "1")
    counting = {"asking": "os.environ['COUNT']", "unset": "os.getenv('EXTRA', 7)", "copying": "bool(dict(os.environ))"}
    # The folder holds the store and the study, neither of which is an input.
    assert not cli("submit", study_of(counting, settings=", inputs='.'"), "--workers", 1).err
    edit("study.py", "], 6", "], [6, 8]")
    for name in ("COUNT", "EXTRA", "UNUSED"):
        monkeypatch.setenv(name, "8")
    assert named(cli("submit", "study.py", "--dry-run").err) == {"asking", "unset"}
    assert not cli("submit", "study.py", "--update", "--workers", 1).err
    assert bench.store.tasks(STORE).query("method in ('asking', 'unset')").iterations.tolist() == [8] * 4


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"inputs": ["absent.txt"]}, r'"absent.txt" does not exist.*Path\(__file__\)'),
        ({"inputs": "data/*.txt"}, "name their folder"),
        ({"inputs": [3]}, "inputs holds 3; give paths"),
        ({"inputs": True}, "inputs holds True"),
        ({"inputs": [""]}, "inputs holds ''"),
        ({"inputs": ["s3://bucket/k.txt"]}, "give a local path"),
        ({"inputs": [os.devnull]}, "give a file or a folder"),
        ({"input": ["."]}, 'did you mean "inputs"'),
    ],
)
def test_bad_inputs_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Study("pipe", "sor", 4, **settings)
