"""The two public functions of `kernels`, and the compile cache."""

import os
import subprocess
import sys

import numpy as np
import pytest

from kernels import solve_laplace, solve_poisson


def laplacian(psi):
    """At every node, with the edges mirrored."""
    wide = np.pad(psi, 1, "reflect")
    return wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:] - 4 * psi


def test_solve_laplace_is_plain_sor():
    given = np.random.default_rng(1).normal(size=(9, 12))
    kept, plain, probes = given.copy(), given.copy(), []
    for _ in range(5):
        for i, j in np.ndindex(7, 10):
            plain[i + 1, j + 1] += 1.3 * laplacian(plain)[i + 1, j + 1] / 4
        probes.append(plain[[2, 4, 6], 6])
    psi, history = solve_laplace(given, 1.3, 5)
    np.testing.assert_allclose(psi, plain, atol=1e-13)
    np.testing.assert_allclose(history, probes, atol=1e-13)
    np.testing.assert_array_equal(given, kept)


@pytest.mark.parametrize("fixed_nodes", ["edges", "scattered", "one"])
def test_solve_poisson(fixed_nodes):
    rng = np.random.default_rng(2)
    start, source = rng.normal(size=(2, 23, 40))
    fixed = rng.random(start.shape) < (0.1 if fixed_nodes == "scattered" else 0)
    fixed[0, 3] = True
    if fixed_nodes == "edges":
        fixed[[0, -1]] = fixed[:, [0, -1]] = True
    inputs = [start.copy(), fixed.copy(), source.copy()]
    psi = solve_poisson(*inputs)
    np.testing.assert_array_equal(psi[fixed], start[fixed])
    np.testing.assert_allclose(laplacian(psi)[~fixed], source[~fixed], atol=1e-10)
    np.testing.assert_equal(inputs, [start, fixed, source])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve_laplace(np.zeros(5), 1.0, 1), "2-D array"),
        (lambda: solve_laplace(np.zeros((5, 5)), 0, 1), "alpha is 0"),
        (lambda: solve_laplace(np.full((5, 5), np.nan), 1, 1), "not finite"),
        (lambda: solve_poisson(np.zeros((5, 5)), np.zeros((5, 5)), 0), "flags no node"),
        (lambda: solve_poisson(np.zeros((5, 5)), np.ones((4, 5)), 0), "fixed_psi has shape"),
    ],
)
def test_bad_arrays(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_kernels_stand_alone_and_compile_once_a_host(tmp_path):
    script = (
        "import sys, numpy, kernels.norms as norms\n"
        "assert norms.squared_change(numpy.ones((2, 3)), numpy.zeros((2, 3)), False) == 6\n"
        "print(sum(norms.squared_change.stats.cache_hits.values()), 'bench' in sys.modules)"
    )
    environment = {**os.environ, "RELAXBENCH_CACHE": str(tmp_path)}
    racers = [subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=-1, text=True) for _ in range(2)]
    assert sorted(racer.communicate()[0] for racer in racers) == ["0 False\n", "1 False\n"]
