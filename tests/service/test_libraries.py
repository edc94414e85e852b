"""Libraries that are set up otherwise than ours: Zarr's configuration, a changed Numba, and hypre's place."""

import os
import sys
from pathlib import Path

import pytest
import zarr

import bench
from bench.methods import libhypre
from tests.processes import ROOT, assert_same_results, finish, plain

RENAMING_IMPORTER = r"""
import re, sys
from importlib.machinery import SourceFileLoader

old_name, modules = sys.argv[1], sys.argv[2:]
real_get_code = SourceFileLoader.get_code

def get_code(loader, module):
    if module not in modules:
        return real_get_code(loader, module)
    source = re.sub(rf"\b{old_name}\b", f"{old_name}_renamed", loader.get_source(module))
    return compile(source, loader.path, "exec")

SourceFileLoader.get_code = get_code
"""
"""Imports Numba as if a release had renamed something in the modules that are named."""

KERNEL_RUN = """
import numpy as np
from kernels.jit import inline, kernel

@inline
def square(value):
    return value * value

@kernel
def sum_of_squares(values):
    total = 0.0
    for value in values:
        total += square(value)
    return total

print("sum", sum_of_squares(np.arange(6.0)), "loaded", len(sum_of_squares.stats.cache_hits))
"""

RENAMES = {
    "_cache": ["numba.core.dispatcher"],
    "_cache_file": ["numba.core.caching"],
    "_load_overload": ["numba.core.caching"],
    "_save_overload": ["numba.core.caching"],
    "_nrt": ["numba.core.options", "numba.core.cpu"],
}
COMPILER_RENAMES = {
    name: ["numba.core.codegen"]
    for name in ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_module_pass_manager")
}
"""Private names on which the kernels' decorators rely, and the modules of Numba that use them."""


def run_renamed(processes, name, script):
    program = Path("program.py")
    # Numba's own cache is void once the file has been written again.
    if not program.exists() or program.read_text() != RENAMING_IMPORTER + script:
        program.write_text(RENAMING_IMPORTER + script)
    search_path = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
    command = [sys.executable, program, name, *(RENAMES | COMPILER_RENAMES)[name]]
    return finish(processes.start(*command, RELAXBENCH_CACHE="cache", PYTHONPATH=search_path))


@pytest.mark.parametrize("name", RENAMES)
def test_numbas_own_cache_stands_in_when_a_private_name_changes(processes, here, name):
    assert "sum 55.0 loaded 0" in run_renamed(processes, name, KERNEL_RUN)
    # Only the folder that is keyed on all kernel sources is safe from a stale callee.
    assert list(here.glob("cache/**/*.nbi"))
    assert "sum 55.0 loaded 1" in run_renamed(processes, name, KERNEL_RUN)


@pytest.mark.parametrize("name", COMPILER_RENAMES)
def test_numba_compiles_as_usual_when_a_private_name_changes(processes, here, name):
    assert "sum 55.0 loaded 0" in run_renamed(processes, name, KERNEL_RUN)


def test_numbas_own_cache_may_be_full_or_damaged(processes, here):
    full_disk = "import os\ndef fail(*paths):\n    raise OSError(28, 'emulated')\nos.replace = fail\n"
    assert "sum 55.0 loaded 0" in run_renamed(processes, "_cache", full_disk + KERNEL_RUN)
    assert not list(here.glob("cache/**/*.nbi"))
    run_renamed(processes, "_cache", KERNEL_RUN)
    [entry] = here.glob("cache/**/*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert "sum 55.0 loaded 0" in run_renamed(processes, "_cache", KERNEL_RUN)
    assert entry.stat().st_size > 100


def test_zarrs_configuration_does_not_change_a_store(here):
    study = bench.Study("pipe", "direct", [4, 6], keep="solution")
    usual = bench.run(study, "usual.zarr", workers=1)
    with zarr.config.set({"default_zarr_format": 2, "array.order": "F", "json_indent": None}):
        bench.run(study, "other.zarr", workers=1)
        assert bench.store.drop("other.zarr", M=6) == 1
        bench.store.restore("other.zarr")
        assert_same_results(bench.store.load("other.zarr"), usual)
        assert bench.store.solution("other.zarr", M=4).equals(bench.store.solution("usual.zarr", M=4))
    assert_same_results(plain("other.zarr"), plain("usual.zarr"))
    assert not list(here.glob("other.zarr/**/.z*"))


@pytest.mark.skipif(
    not list(Path("/usr/lib").glob("*/libHYPRE*.so")), reason="Debian's package of hypre is not installed"
)
def test_hypre_with_no_compiler_on_the_path(processes):
    script = "import os, bench; os.environ['PATH'] = ''; print(bench.solve('pipe', 'hypre_pfmg', 16).status)"
    assert finish(processes.start(sys.executable, "-c", script)).split()[-1] == "converged"


@pytest.mark.parametrize("name", ["libHYPRE-2.31.0.so", "libHYPRE.so.301", "libHYPRE64.so", "libHYPRE.dylib"])
@pytest.mark.parametrize("variable", ["LD_LIBRARY_PATH", "LIBRARY_PATH"])
def test_hypre_is_found_where_an_environment_module_puts_it(here, monkeypatch, variable, name):
    for file in (name, "libHYPRE.a", "libHYPRE_core-2.18.2.so"):
        (here / file).touch()
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    monkeypatch.setenv(variable, os.pathsep.join([str(here / "missing"), "", str(here)]))
    assert libhypre._locate() == str(here / name)
