"""No result stays in a store once the code or data behind it has changed, however that is reached."""

import random
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import bench
from bench.changes.definitions import Definitions
from bench.study.loader import load
from tests.processes import assert_not_recomputed, assert_same_results, plain, write_study

STORE = "results/study.zarr"
SOLVED = "spsolve(system.matrix, system.rhs)"


@pytest.fixture(autouse=True)
def own_path(here, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def edit(name, old, new):
    assert old in (text := Path(name).read_text())
    Path(name).write_text(text.replace(old, new))


def counts(store=STORE):
    return bench.store.tasks(store).groupby("method").iterations.max().to_dict()


ROUTES = {
    # name: (what the study holds, the method's count, the file to edit, and the edit)
    "by_name": ("import a\nNAME = 'count'", "getattr(a, NAME)()", "a.py"),
    "held": ("import b, types\nholder = types.SimpleNamespace(module=b)", "holder.module.count()", "b.py"),
    "attribute": ("import c\ndef tool(): pass\ntool.count = c.count", "tool.count()", "c.py"),
    "relative": ("import pkg", "pkg.run()", "pkg/core.py"),
    "submodule": ("def late():\n    from mylib import core\n    return core.count()", "late()", "mylib/core.py"),
    "dynamic": ("import importlib", "importlib.import_module('d' + 'd').count()", "dd.py"),
    "shared": ("", "__import__('d' * 2).count()", "dd.py"),
    "executed": ("import runpy", "runpy.run_path('e.py')['count']()", "e.py"),
    "in_globals": ("import f", "f.lookup('count')", "f.py"),
    "data": ("", "int(np.loadtxt('count.txt'))", "count.txt"),
    "cached": (
        "import functools\n@functools.cache\ndef read():\n    return int(open('g.txt').read())",
        "read()",
        "g.txt",
    ),
    "beside": ("def beside():\n    import mydata\n    return mydata.COUNT", "beside()", "mydata/count.txt"),
    "listed": ("import glob", "sum(int(open(name).read()) for name in glob.glob('parts/*.txt'))", "parts/a.txt"),
}


def test_every_route_to_code_and_data_is_followed(cli):
    count = "def count():\n    '''Words.'''\n    return 7  # seven\n"
    write({file: count if file.endswith(".py") else "7" for _, _, file in ROUTES.values()})
    write({
        "pkg/__init__.py": "def run():\n    from .core import count\n    return count()\n",
        "mylib/__init__.py": "",
        "mydata/__init__.py": "COUNT = int(open(__path__[0] + '/count.txt').read())\n",
        "f.py": count + "def lookup(name):\n    return globals()[name]()\n",
    })  # fmt: skip
    methods = "".join(
        f"{before}\n@bench.method\ndef {name}_route(system, tolerance):\n"
        f"    print('called', file=open('calls.log', 'a'))\n    return {SOLVED}, {value}\n"
        for name, (before, value, _) in ROUTES.items()
    )
    write_study(f"'pipe', ['direct', {', '.join(f'{name}_route' for name in ROUTES)}], 6", methods)
    cli("submit", "study.py", "--workers", 1)
    before = plain(STORE)
    assert counts() == {"direct": 1} | {f"{name}_route": 7 for name in ROUTES}

    for file in {file for _, _, file in ROUTES.values() if file.endswith(".py")}:
        edit(file, "'''Words.'''\n    return 7  # seven", "# Other words.\n\n    return (7)")
    assert "0 to run" in cli("submit", "study.py", "--dry-run").out
    for _, _, file in ROUTES.values():
        original = Path(file).read_text()
        edit(file, "7", "8")
        named = re.findall(r'method "(\w+)_route"', error := cli("submit", "study.py", code=2).err)
        assert named == [name for name, route in ROUTES.items() if route[2] == file] and "--update" in error
        Path(file).write_text(original)
    write({"parts/b.txt": "1"})
    assert "listed_route" in cli("submit", "study.py", code=2).err

    for file in {file for _, _, file in ROUTES.values()} - {"parts/a.txt"}:
        edit(file, "7", "8")
    assert "iterations 7 → 8" in cli("submit", "study.py", "--update").out
    assert counts() == {"direct": 1} | {f"{name}_route": 8 for name in ROUTES}
    assert_not_recomputed(before.sel({"method": ["direct"]}), plain(STORE))


@pytest.mark.parametrize(
    ("code", "old", "new"),
    [
        ("import numba\n@numba.njit(fastmath=False)\ndef f(): return 1", "False", "True"),
        ("import numba\n@numba.njit('f8(f8)')\ndef f(x): return x", "f8(f8)", "f4(f4)"),
        ("def f(a, b): return a - b", "f(a, b)", "f(b, a)"),
        ("def f(): return np.full(3, 1)", "3, 1", "3, 1.0"),
        ("TABLE = {'a': 1, 'b': 2}\ndef f(): return next(iter(TABLE))", "'a': 1, 'b': 2", "'b': 2, 'a': 1"),
        ("import functools\nclass C:\n    @functools.cached_property\n    def v(self): return 4\nf = C()", "4", "5"),
        (
            "def f():\n    try:\n        g()\n        h()\n    except KeyError: pass",
            "try:\n        g()",
            "g()\n    try:",
        ),
        ("".join(f"def f{k}(): return f{k + 1}()\n" for k in range(200)) + "def f200(): return -4\nf = f0", "-4", "-5"),
    ],
    ids=range(8),
)
def test_small_edits_change_the_digest(code, old, new):
    write_study("'pipe', mine, 6", f"{code}\n@bench.method\ndef mine(system, tolerance):\n    return f")
    first = Definitions(load(Path("study.py"))).current
    edit("study.py", "import time\n", "# A comment.\n\nimport time\n")
    assert Definitions(load(Path("study.py"))).current == first
    edit("study.py", old, new)
    assert Definitions(load(Path("study.py"))).current != first


def test_a_data_file_a_global_axis_and_a_relative_path(cli, here, monkeypatch):
    own = f"""
M = [4, 6]
plate = Problem("plate", Rectangle(), source=-1, boundary=Dirichlet(0), k=lambda x, y: np.loadtxt("k.txt") + 0 * x,
                quantities={{"mid": lambda result: result.at(0.5, 0.5)}})
@bench.method
def mine(system, tolerance):
    return {SOLVED}, system.M
"""
    write({"k.txt": "1"})
    cli("submit", write_study("plate, [mine, 'hypre_pfmg'], M", own))
    before = plain(STORE)
    assert re.findall('"(?:file|module|folder) ([^"]*)', before.definitions) == ["k.txt"]
    edit("study.py", "[4, 6]", "[4, 6, 8]")
    assert "6 tasks" in (out := cli("submit", "study.py", "--dry-run").out) and "withdrawn" not in out
    write({"k.txt": "2"})
    assert 'the problem "plate" has changed (file k.txt)' in cli("submit", "study.py", code=2).err
    cli("submit", "study.py", "--update")
    np.testing.assert_allclose(plain(STORE).mid.sel(M=6, N=6), before.mid.sel(M=6, N=6) / 2)
    (here / "away").mkdir()
    monkeypatch.chdir("away")
    assert 'Path(__file__).parent / "k.txt"' in cli("submit", "../study.py", code=2).err


def test_a_changed_package_gets_a_warning(cli, here):
    write({"site-packages/theirs.py": "COUNT = 3\n"})
    sys.path.append(str(here / "site-packages"))
    late = f"@bench.method\ndef mine(system, tolerance):\n    import theirs\n    return {SOLVED}, theirs.COUNT"
    cli("submit", write_study("'pipe', ['direct', mine], 6", late))
    write({"site-packages/theirs.py": "COUNT = 44\n"})
    for _ in range(2):
        done = cli("submit", "study.py")
        assert "0 to run" in done.out and "1 stored results may be outdated: the installed package theirs" in done.err
    assert "1 to run" in cli("submit", "study.py", "--update").out and counts()["mine"] == 44
    assert "outdated" not in cli("submit", "study.py").err


@pytest.mark.parametrize("source", ["0", "c"])
def test_functions_made_in_a_loop_get_a_warning(cli, source):
    made = f"[Problem(f'{{c}}', Rectangle(), k=lambda x, y%s: c, c={source}, boundary=Dirichlet(0)) for c in (1,9)]"
    assert "made in a loop" in cli("submit", write_study(f"{made % ''}, 'direct', 4"), "--dry-run").err
    assert not cli("submit", write_study(f"{made % ', c=c'}, 'direct', 4"), "--dry-run").err


PACKAGE = {
    "solver/__init__.py": "from . import options\n\ndef solve(system, tolerance):\n"
    "    from .loop import iterate\n    return iterate(system, tolerance, getattr(options, 'WEIGHT'))\n",
    "solver/options.py": "WEIGHT = 0.90\n",
    "solver/loop.py": "import importlib, pathlib\n\ndef iterate(system, tolerance, weight):\n"
    "    step = importlib.import_module('.step', __package__).step\n"
    "    weight *= float(pathlib.Path(__file__).with_name('damping.txt').read_text()) * 0.90\n"
    "    x, count = system.start, 0\n    while system.residual(x) > tolerance:\n"
    "        x, count = step(system, x, weight), count + 1\n    return x, count\n",
    "solver/step.py": "def step(system, x, weight):\n"
    "    return x + 0.90 * weight * (system.rhs - system.matrix @ x) / system.matrix.diagonal()\n",
    "solver/damping.txt": "0.90",
}


@pytest.mark.parametrize("edits", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_after_random_edits_an_update_equals_a_fresh_store(edits):
    rng = random.Random(edits)
    write(PACKAGE)
    own = "import solver\nmine = bench.method(solver.solve, name='mine')"
    path = Path(write_study("['pipe', 'annulus'], ['sor', 'direct', mine], [4, 6], tolerance=1e-5", own))
    first = last = bench.run(load(path), STORE)
    for step in range(edits):
        file, meant = Path(rng.choice(list(PACKAGE)[1:])), rng.random() < 0.75
        if meant:
            file.write_text(re.sub(r"0\.\d+", f"0.{rng.randrange(60, 90)}{step + 1}1", file.read_text()))
        elif file.suffix == ".py":
            file.write_text(f"# Note {step}.\n{file.read_text()}")
        updated = bench.run(load(path), STORE, update=True)
        assert_same_results(updated, bench.run(load(path), f"fresh-{step}.zarr"))
        assert_not_recomputed(first.sel({"method": ["sor", "direct"]}) if meant else last, updated)
        last = updated


def test_the_wrappers_of_functools_reach_the_workers(cli):
    source = """
import functools
@functools.singledispatch
def heat(kind): return 1
heat.register(str, lambda kind: 2)
class Metal:
    @functools.cached_property
    def k(self): return 4
plate = Problem("p", Rectangle(), boundary=Dirichlet(lambda x, y: heat(0) + heat("") + Metal().k + 0 * x),
    quantities={"q": lambda result: result.at(0.5, 0.5)})
"""
    cli("submit", write_study("plate, 'direct', 4", source))
    assert plain(STORE).q.item() == pytest.approx(7)
