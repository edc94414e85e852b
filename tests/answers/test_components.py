"""Users' smoothers and preconditioners, snapshots, and their pictures and findings, as a researcher meets them."""

from functools import partial

import numpy as np
import pytest
from pyamg.relaxation import relaxation
from scipy.sparse.linalg import LinearOperator, spilu

import bench
from bench import InputError, methods, report, theory
from bench.registry import loose_spelling
from bench.solving.harness import Harness
from bench.solving.options import Options
from tests.numerics.test_classical import DISC, LOPSIDED, SEALED


def damped(level, weight=0.8, sweeps=1):
    step = weight / level.matrix.diagonal()

    def sweep(x, b):
        for _ in range(sweeps):
            x += step * (b - level.matrix @ x)

    return sweep


def diagonal(system):
    return lambda r: r / system.matrix.diagonal()


def assert_same_run(problem, first, second, **options):
    one, other = (bench.solve(problem, method, 24, 18, **options) for method in (first, second))
    assert one.status == other.status == "converged" and one.iterations == other.iterations
    np.testing.assert_allclose(one.history[:6], other.history[:6], rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("problem", ["pipe", LOPSIDED, SEALED, DISC, "pipe(shape=circle)"])
def test_a_users_smoother_runs_on_the_hierarchy_of_ours(problem):
    assert_same_run(problem, methods.multigrid(smoother=damped), "multigrid(smoother=jacobi)")
    from_pyamg = methods.fmg(smoother=lambda level: partial(relaxation.gauss_seidel, level.matrix), levels=3)
    assert_same_run(problem, from_pyamg, "fmg(smoother=gauss_seidel, levels=3)")


def test_weights_and_omega_reach_a_smoother():
    def relaxed(level, omega=0.6):
        return damped(level, omega)

    named = "multigrid(smoother=jacobi, weight=0.6)"
    assert_same_run("pipe", methods.multigrid(smoother=damped, weight=0.6), named)
    assert_same_run("pipe", methods.multigrid(smoother=relaxed), named)
    assert_same_run("pipe", methods.multigrid(smoother=relaxed), "multigrid(smoother=jacobi)", omega=0.8)


def test_the_two_grid_method_is_that_of_the_books():
    system = bench.system("square_laplace", 8, 12)
    A, b = system.matrix.toarray(), system.rhs
    hats = [np.maximum(0, 1 - abs(np.arange(1, n)[:, None] - np.arange(2, n, 2)) / 2) for n in (8, 12)]
    P = np.kron(*hats)
    x = 0.7 * b / np.diag(A)
    x += P @ np.linalg.solve(bench.system("square_laplace", 4, 6).matrix.toarray(), P.T @ (b - A @ x) / 4)
    method = methods.multigrid(smoother="jacobi", weight=0.7, pre=1, post=0, levels=2, coarse="rediscretised")
    u = bench.solve("square_laplace", method, 8, 12).snapshots(1).u.values[0]
    np.testing.assert_allclose(u[1:-1, 1:-1].ravel(), x)
    assert "even" in bench.solve("square_laplace", method, 9).message


@pytest.mark.parametrize("problem", ["pipe", LOPSIDED, SEALED, DISC, "l_shape"])
def test_a_users_preconditioner_runs_in_our_cg(problem):
    def as_operator(system):
        system.rhs[:] = np.nan  # The arrays are the user's to overwrite.
        return LinearOperator(system.matrix.shape, diagonal(system))

    for preconditioner in (diagonal, as_operator):
        assert_same_run(problem, methods.cg(preconditioner), "cg(preconditioner=jacobi)")


def test_spilu_plugs_in():
    for wrap in (lambda factors: factors, lambda factors: factors.solve):
        method = methods.cg(lambda system, wrap=wrap: wrap(spilu(system.matrix.tocsc())))
        assert bench.solve("pipe", method, 32).iterations < 5
    # Here its factors are far from symmetric, and CG with one earlier direction takes over 400 steps.
    harness = Harness(bench.system("pipe", 64), method, np.nan, 1e-8, Options())
    whole = harness.run()
    assert whole.iterations < bench.solve("pipe", "cg", 64).iterations
    checkpoint = harness.run(pause=lambda: True)
    np.testing.assert_array_equal(harness.run(checkpoint).values, whole.values)


def test_the_finest_level_has_the_systems_indices():
    seen = []
    bench.solve(LOPSIDED, methods.multigrid(smoother=lambda level: seen.append(level) or damped(level)), 16, 12)
    np.testing.assert_array_equal(seen[0].indices, bench.system(LOPSIDED, 16, 12).indices)
    np.testing.assert_array_equal(seen[1].indices, bench.system(LOPSIDED, 8, 6).indices)


@pytest.mark.filterwarnings("error")
def test_labels_and_sweeps():
    def ic(system):
        return diagonal(system)

    assert methods.cg(ic).name == "cg(preconditioner=own_ic)"
    assert len(bench.Study("pipe", bench.sweep(damped, pre=[1, 2]), M=8).methods) == 2
    assert (
        loose_spelling("f(b=g(y=1, x=.5), a=2)") == loose_spelling("F(a=2,b=g(x=0.5,y=1))") != loose_spelling("f(a=2)")
    )
    assert methods.multigrid(smoother=damped, pre=1).name == "multigrid(pre=1, smoother=damped)"
    assert methods.cg(preconditioner=diagonal).name == "cg(preconditioner=diagonal)"
    swept = bench.sweep(methods.multigrid(smoother=damped, pre=1), weight=[0.6], sweeps=[2], post=[1, 3])
    assert swept[1].name == "multigrid(pre=1, post=3, smoother=damped(sweeps=2), weight=0.6)"
    assert {"weight": 0.6, "sweeps": 2, "post": 3, "smoother": "damped"}.items() <= swept[1].parameters.items()
    assert_same_run("pipe", swept[0], "multigrid(smoother=jacobi, weight=0.6, pre=2, post=2)")
    assert [each.name for each in bench.sweep(damped, sweeps=[2])] == ["multigrid(smoother=damped(sweeps=2))"]
    [flooded] = bench.sweep(
        lambda level: bench.Problem("dam", bench.Rectangle(), boundary=bench.Dirichlet(level)), level=2
    )
    assert flooded.name == "dam(level=2)"
    [repeated] = bench.sweep(lambda t: methods.multigrid(post=1, smoother=lambda level: damped(level, sweeps=t)), t=1)
    assert repeated.name == "multigrid(post=1, smoother=lambda, t=1)"
    closures = bench.sweep(lambda w: methods.multigrid(smoother=lambda level: damped(level, w)), w=[0.5, 0.7])
    assert [each.name for each in closures] == [f"multigrid(smoother=lambda, w={w})" for w in (0.5, 0.7)]


@pytest.mark.parametrize(
    ("method", "status", "words"),
    [
        (methods.multigrid(smoother=lambda level: None), "error", "returned None; return a function sweep"),
        (methods.multigrid(smoother=lambda level: lambda x, b: x + b), "error", "returned a new vector"),
        (methods.multigrid(smoother=lambda level: lambda x, b: None), "stagnated", "changes x in place"),
        (methods.multigrid(smoother=lambda level: lambda x, b: 1 / 0), "error", "test_components.py, line"),
        (methods.multigrid(smoother=damped, weight=3), "diverged", "smoothing_factor"),
        (methods.multigrid(smoother=lambda level: lambda x, b: b.fill(0)), "error", "changed b"),
        (methods.cg(damped), "error", "return one of the residual alone"),
        (methods.cg(lambda system: system.matrix), "error", "return a function of the residual"),
        (methods.cg(lambda system: lambda r: r[1:]), "error", "return 225 real numbers"),
    ],
)
def test_a_faulty_component_is_named(method, status, words):
    result = bench.solve("pipe", method, 16)
    assert result.status == status and words in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"smoother": lambda matrix, x, b: None}, "must take the level alone"),
        ({"smoother": partial(damped, weight=0.6), "weight": 0.7}, "has its weight already"),
        ({"smoother": partial(damped, wieght=0.6)}, "argument that it does not take"),
        ({"smoother": methods.jacobi}, 'whole method "jacobi"'),
        ({"smoother": lambda level: None, "weight": 0.5}, "no parameter weight"),
    ],
)
def test_a_wrong_component_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        methods.multigrid(**options)


STUDY = """
import bench
from bench import methods

WEIGHT = {weight}

def damped(level, sweeps=1):
    step = WEIGHT / level.matrix.diagonal()
    def sweep(x, b):
        for _ in range(sweeps):
            x += step * (b - level.matrix @ x)
    return sweep

def diagonal(system):
    scale = float(open("scale.txt").read())
    return lambda r: scale * r / system.matrix.diagonal()

mine = [*bench.sweep(methods.multigrid(smoother=damped), sweeps=[1, 2]), methods.cg(diagonal)]
study = bench.Study(["pipe", "annulus"], [*mine, "gauss_seidel", "ssor", "sip"], M=16)
"""


def test_components_reach_workers_go_stale_and_stand_beside_theory(cli, here):
    (here / "scale.txt").write_text("1")
    (here / "study.py").write_text(STUDY.format(weight=0.8))
    text = " ".join(cli("submit", "study.py", "--workers", 1).out.split())
    ds = bench.store.load("results/study.zarr")
    assert set(bench.store.tasks(ds).status) == {"converged"} and list(ds.method_sweeps[:2]) == [1, 2]
    assert "method" in ds.revision.values.flat[0]
    on_pipe = ds.factor_theory.sel(problem="pipe").values.ravel()
    assert on_pipe[[0, 3]] == pytest.approx([0.6**4, np.cos(np.pi / 16) ** 2], abs=1e-4)
    assert "pipe gauss_seidel 16 × 16 1 0.962 0.962 Young's theory" in text
    assert "no prediction for gauss_seidel on annulus: Young's theory needs" in text
    assert "only bounds the factor of cg(preconditioner=diagonal) and ssor" in text
    assert "No theory here predicts the factor of sip" in text

    (here / "study.py").write_text(STUDY.format(weight=0.7))
    (here / "scale.txt").write_text("2")
    refusal = cli("submit", "study.py", "--workers", 1, code=2).err
    assert "smoother=damped" in refusal and "scale.txt" in refusal and "sip" not in refusal


def test_snapshots_follow_the_slowest_mode():
    def mode(x, y):
        return np.sin(np.pi * x) * np.sin(np.pi * y)

    problem = bench.Problem(
        "p", bench.Rectangle(), start=lambda x, y: x + mode(x, y), boundary=bench.Dirichlet(lambda x, y: x)
    )
    result = bench.solve(problem, "jacobi", 12, 8, tolerance=1e-2)
    shots = result.snapshots([5, 0, 500])
    assert list(shots.iteration) == [0, 5, 500] and result.iterations < 500
    factor = (144 * np.cos(np.pi / 12) + 64 * np.cos(np.pi / 8)) / 208
    np.testing.assert_allclose(shots.error, factor**shots.iteration * mode(shots.x, shots.y), atol=1e-12)
    np.testing.assert_allclose(shots.u - shots.error, 0 * shots.u + shots.x, atol=1e-12)


@pytest.mark.parametrize("method", ["adi", "fmg", "cg(preconditioner=ic)", "pyamg", "direct"])
def test_the_last_snapshot_is_the_answer(method):
    result = bench.solve(SEALED, method, 20, 14, tolerance=1e-4)
    last = result.snapshots(result.iterations).isel(iteration=0)
    np.testing.assert_allclose(last.u, result.u, atol=1e-12)
    assert abs(last.error).max() == pytest.approx(result.iteration_error * result.solution_range, rel=1e-3, abs=1e-13)


@pytest.mark.parametrize(
    ("method", "iterations", "words"),
    [("sor", [-1], "is -1"), ("sor", [], "empty"), ("sor", "3", "'3'"), ("direct", [2], "cannot be stopped")],
)
def test_snapshots_that_cannot_be_made(method, iterations, words):
    with pytest.raises(InputError, match=words):
        bench.solve("pipe", method, 8).snapshots(iterations)


def test_the_pictures():
    figure = report.snapshots(bench.solve("annulus", "gauss_seidel", 12), [0, 2, 20])
    assert len({axes.collections[0].get_clim() for axes in figure.axes[:3]}) == 1
    assert figure.axes[0].collections[0].get_coordinates().shape == (13, 13, 2)  # The seam is closed.

    eigenvalues = theory.spectrum("pipe", "sor", 8, omega=1.8)
    for figure in (report.spectrum(eigenvalues), report.spectrum("pipe", ["sor"], 8, omega=1.8)):
        np.testing.assert_allclose(np.hypot(*figure.axes[0].collections[0].get_offsets().T), 0.8)

    figure = report.damping(["gauss_seidel", damped])
    assert [axes.get_title()[-5:] for axes in figure.axes[:2]] == ["0.500", "0.600"] and figure.png()
