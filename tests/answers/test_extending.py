"""docs/code.md is true: the names on a task's way exist, and its additions work in a copy of the source."""

import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bench
from bench.schema import FORMAT_VERSION
from tests.processes import ROOT

PAGE = (ROOT / "docs/code.md").read_text(encoding="utf-8")

USE_THE_ADDITIONS = """
import bench
from bench import Coating, Dirichlet, Flux, Problem, Rectangle, Study

coated = Problem(
    "coated",
    Rectangle(),
    k=2,
    boundary={"x_min": Dirichlet(0), "x_max": Coating(0.25, outside=3), "y": Flux(0)},
    quantities={"heat": lambda result: result.flux("x_max")},
)
problems = ["pipe", bench.problems.decay(rate=3), coated]
study = Study(problems, ["direct", "gauss_seidel_redblack"], M=[8, 16], N=6, tolerance=1e-10)
ds = bench.run(study, "old.zarr", workers=1)
ds[["heat", "error_max", "node_count", "iterations"]].squeeze(drop=True).to_dataframe().to_pickle("results.pickle")
"""


def test_the_functions_on_a_tasks_way_exist():
    section = PAGE[PAGE.index("**In the driver**") : PAGE.index("`bench.solve` makes only")]
    names = re.findall(r"`(\w+\.[\w.]+)`", section)
    assert len(names) > 20
    for name in names:
        assert pkgutil.resolve_name(f"bench.{name}")


def replace_once(file, old, new):
    text = file.read_text(encoding="utf-8")
    assert text.count(old) == 1, f"{file}: {old}"
    file.write_text(text.replace(old, new), encoding="utf-8")


def make_the_additions():
    diffs = "".join(re.findall("```diff\n(.*?)```", PAGE, re.DOTALL))
    for hunk in re.split("^# ", diffs, flags=re.MULTILINE)[1:]:
        name, *lines = hunk.splitlines(keepends=True)
        file = Path(name.strip())
        before = "".join(line[1:] for line in lines if line.startswith(" "))
        added = "".join(line[1:] for line in lines if line.startswith("+"))
        if before:
            replace_once(file, before, before + added)
        else:
            file.write_text(file.read_text(encoding="utf-8") + "\n" + added, encoding="utf-8")
    version = "FORMAT_VERSION = {}\n"
    replace_once(Path("bench/schema.py"), version.format(FORMAT_VERSION), version.format(FORMAT_VERSION + 1))


@pytest.mark.slow
def test_a_problem_a_method_a_condition_and_a_variable_can_be_added(here):
    bench.run(bench.Study("pipe", "direct", M=8, N=6, tolerance=1e-10), "old.zarr", workers=1)
    shutil.copytree(ROOT / "bench", "bench")
    make_the_additions()
    Path("use.py").write_text(USE_THE_ADDITIONS, encoding="utf-8")
    subprocess.run([sys.executable, "use.py"], check=True, env=os.environ | {"PYTHONPATH": f"{here}{os.pathsep}{ROOT}"})

    results = pd.read_pickle("results.pickle").reorder_levels(["problem", "method", "M"]).sort_index()
    assert np.allclose(results.heat["coated"], 3 / (0.25 + 1 / 2), rtol=1e-6)
    errors = results.error_max["decay(rate=3)"].unstack("M")
    assert np.allclose(errors[8] / errors[16], 4, rtol=0.1)
    assert results.iterations["pipe", "gauss_seidel_redblack", 16] > 100
    assert np.isnan(results.node_count["pipe", "direct", 8])
    assert results.node_count["pipe", "direct", 16] == 17 * 7
