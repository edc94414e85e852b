"""Studies expand as declared, and bad ones are refused before anything starts."""

import codecs
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from bench import Study, methods
from bench.study.loader import load
from tests.processes import write_study

GOOD = "'square_laplace', 'sor', 8"


def test_axes_expand():
    assert len(Study("annulus", ["sor", "jacobi"], [8, 16], omega=[1.1, 1.2, 1.3]).tasks()) == 2 * (3 + 1)
    assert len(Study("annulus", methods.jacobi(weight="omega"), [8, 16], [4, 6, 8], omega=[0.5, 1]).tasks()) == 12
    assert [task[2:4] for task in Study("annulus", "cg", grids=[(16, 4), (8, 6)]).tasks()] == [(8, 6), (16, 4)]
    assert len(Study("annulus", "sor", [8, 16], [8, 16], where=lambda task: task.M >= task.N).tasks()) == 3
    assert 1.9 in Study("annulus", "sor", 8, omega=np.arange(1.5, 2, 0.01)).axes["omega"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("'square_laplace', 'SORR', 8", ['unknown method "SORR"', 'did you mean "sor"']),
        ("'anulus', 'sor', 8", ['did you mean "annulus"']),
        ("'annulus(q=1)', 'sor', 8", ['unknown option "q"', "b, p"]),
        (f"{GOOD}, repeat=3", ['did you mean "repeats"']),
        (f"{GOOD}, omegas=[1]", ['did you mean "omega"']),
        (f"{GOOD}, omega=[]", ["omega is empty"]),
        (f"{GOOD}, omega=[1, 0]", ["omega is 0", "greater than 0"]),
        (f"{GOOD}, omega=np.nan", ["omega is nan"]),
        (f"{GOOD}, tolerance=-1e-8", ["tolerance is -1e-08"]),
        (f"{GOOD}, criterion='energy'", ["relative_update"]),
        (f"{GOOD}, keep='all'", ["history, solution"]),
        (f"{GOOD}, where=lambda task: task.size", ["where failed", "AttributeError"]),
        (f"{GOOD}, where=lambda task: False", ["every task"]),
        ("'annulus', 'sor', [8, 1]", ["M is 1", "at least 2"]),
        ("'annulus', 'sor', 8.5", ["M is 8.5"]),
        ("'annulus', 'sor'", ["no grid"]),
        ("'annulus', spsolve, 8", ["@bench.method"]),
        ("'annulus', 'sor', 10**6", ["too large", "GB"]),
        ("'annulus', 'sor', range(2, 1002), range(2, 1002), np.linspace(1, 2, 1000)", ["1,000,000,000 cells", "GB"]),
        (f"{GOOD}, omega=1 / 0", ["line 7", "ZeroDivisionError"]),
        (f"{GOOD},, ", ["line 7", "syntax error"]),
        ("Problem('p', Rectangle(), boundary=Dirichlet(0), k=lambda x, y: -x), 'sor', 8", ['problem "p"', "k is"]),
    ],
)
def test_a_bad_study_is_refused(cli, arguments, words):
    error = cli("submit", write_study(arguments), code=2).err
    assert all(word in error for word in ["study.py", *words]), error
    assert os.listdir() == ["study.py"]


def test_missing_things(cli):
    assert "scan.py: there is no such file" in cli("submit", "scan.py", code=2).err
    assert 'did you mean "omega_scan"' in cli("submit", "omega_scam", code=2).err
    Path("empty.py").touch()
    assert "defines no `study`" in cli("submit", "empty.py", code=2).err
    assert "--store" in cli("submit", write_study(GOOD), "--store", "empty.py/a.zarr", code=2).err
    for command in (
        ["status", "no"],
        ["cancel", "no"],
        ["report", "no"],
        ["export", "no", "a.csv"],
        ["compare", "no", "no"],
    ):
        assert "no: there is no store here" in cli(*command, code=2).err
    assert "M is 1" in cli("solve", "--problem", "annulus", "--method", "sor", "-M", 1, code=2).err


def test_a_folder_that_is_not_a_store_is_left_alone(cli):
    Path("thesis").mkdir()
    Path("thesis/chapter.tex").write_text("mine")
    assert "not a relaxbench store" in cli("submit", write_study(GOOD), "--store", "thesis", "--rerun", code=2).err
    assert os.listdir("thesis") == ["chapter.tex"]


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
    ],
)
def test_a_study_reads_the_same_however_it_was_saved(cli, encode):
    path = Path("mes études", "à faire.py")
    path.parent.mkdir()
    text = "from bench import *\np = Problem('plaque à 20 °C', Rectangle(), boundary=Dirichlet(1))\n"
    text += "study = Study(p, 'Gauss-Seidel', 8)\n"
    path.write_bytes(encode(text))
    out = cli("submit", path, "--dry-run").out
    assert "plaque à 20 °C" in out and "gauss_seidel" in out and "1 to run" in out
    assert not Path("results").exists()


def test_list_and_solve(cli):
    listed = cli("list").out
    assert all(name in listed for name in ("channel_narrowing", "hypre_pfmg", "omega_scan"))
    out = cli(
        "solve", "--problem", "Square-Laplace", "--method", "sor", "-M", 48, "-N", 20, "--omega", 1.5, "--plot", "u.png"
    ).out
    assert ["iterations", "668"] in [line.split() for line in out.splitlines()]
    assert Path("u.png").read_bytes().startswith(b"\x89PNG")


def test_help_and_list_import_nothing_heavy(processes):
    for command in ("--help", "list"):
        process = processes.bench(command, PYTHONPROFILEIMPORTTIME="1")
        assert process.wait() == 0
        imported = {line.rpartition("|")[2].strip() for line in process.output().splitlines()}
        assert "typer" in imported and not imported & {"numba", "scipy", "xarray", "dask", "pandas", "matplotlib"}


def test_a_study_that_changes_the_working_folder_keeps_its_own_path(here, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (here / "elsewhere").mkdir()
    study = load(Path(write_study("'pipe', 'sor', 4", "import os\nos.chdir('elsewhere')")))
    assert study.file == (here / "study.py").resolve()
