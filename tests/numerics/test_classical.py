"""The classical methods on real problems: their iterates, where they apply, their best ω and their growth."""

import math

import numpy as np
import pytest
import shapely

import bench
from bench import Dirichlet, Neumann, Periodic, Problem, Rectangle, Tensor
from bench.methods.base import METHODS
from bench.solving.attempt import Attempt
from bench.solving.harness import Harness
from bench.solving.options import Options
from kernels.line_relaxation.splitting import split
from tests.numerics import dense

WITH_FACTORS = [f"cg(preconditioner={name})" for name in ("jacobi", "ssor", "ic", "mic")]
NEW = ["ssor", "line_sor", "line_sor(along=0, zebra=True)", "adi", "sip", *WITH_FACTORS]

LOPSIDED = Problem(
    "lopsided",
    Rectangle(x=(0, 2)),
    k=lambda x, y: 2 + np.sin(3 * x + y * y),
    source=lambda x, y: x - 2 * y,
    start=lambda x, y: np.cos(5 * x * y),
    boundary={"x_min": Dirichlet(1), "x_max": bench.Convective(3, 2), "y_min": Neumann(1), "y_max": Dirichlet(0)},
)
SEALED = Problem("sealed", Rectangle(), source=lambda x, y: np.cos(np.pi * x) + x * (2 * y - 1), boundary=Neumann(0))
DISC = Problem("disc", bench.Polar(r=(0, 1)), source=lambda r, t: 1 + r * np.cos(t), boundary={"r_max": Dirichlet(0)})
TORUS = Problem("torus", Rectangle(), c=30, source=lambda x, y: x * y, boundary={"x": Periodic(), "y": Periodic()})
WINDY = Problem("windy", Rectangle(), wind=(12, -5), source=1, boundary=Dirichlet(0))
WAVES = Problem("waves", Rectangle(), c=-60, source=1, boundary=Dirichlet(0))
INCLUSION = Problem(
    "inclusion",
    Rectangle(),
    k=bench.Materials(1, [(shapely.Point(0.4, 0.5).buffer(0.25), 1000)]),
    source=1,
    boundary=Dirichlet(0),
)


def iterate(problem, method, count, omega=None):
    system = bench.system(problem, 11, 8)
    u = bench.solve(problem, method, 11, 8, omega).snapshots([count]).u.values[0]
    return u[tuple(system.indices)]


@pytest.mark.parametrize("problem", [LOPSIDED, DISC, TORUS, "rotated_anisotropy"])
def test_cg_makes_the_textbook_steps(problem):
    system = bench.system(problem, 11, 8)
    A = system.matrix.toarray()
    matrices = (
        np.diag(np.diag(A)),
        dense.ssor_matrix(A, 1.3),
        dense.incomplete_lu(A, False),
        dense.incomplete_lu(A, True),
    )
    for method, M in zip(WITH_FACTORS, matrices, strict=True):
        expected = dense.preconditioned_cg(A, system.rhs, system.start, M, 3)
        np.testing.assert_allclose(iterate(problem, method, 3, 1.3), expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("along", [0, 1])
def test_zebra_takes_the_even_lines_of_the_grid_first(along):
    system = bench.system(LOPSIDED, 11, 8)
    line_of = system.indices[1 - along]
    blocks = [np.flatnonzero(line_of == line) for line in sorted(set(line_of), key=lambda line: (line % 2, line))]
    expected = dense.block_sor(system.matrix.toarray(), system.rhs, system.start, blocks, 1.2)
    np.testing.assert_allclose(iterate(LOPSIDED, f"line_sor(along={along}, zebra=True)", 1, 1.2), expected)


def test_adi_on_a_rectangle_is_peaceman_and_rachford_with_wachspress_parameters():
    problem = Problem("p", Rectangle(x=(0, 2)), c=3, source=lambda x, y: x - y * y, boundary=Dirichlet(0))

    def second_difference(intervals, length):
        size = intervals - 1
        return (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * (intervals / length) ** 2 + 1.5 * np.eye(
            size
        )

    first, second = second_difference(11, 2), second_difference(8, 1)
    lowest, highest = (max(np.linalg.eigvalsh(part)[end] for part in (first, second)) for end in (0, -1))
    system = bench.system(problem, 11, 8)
    f = system.rhs
    H, V = np.kron(first, np.eye(7)), np.kron(np.eye(10), second)
    count = 1 + math.ceil(math.log(lowest / highest) / math.log(3 - math.sqrt(8)))
    parameters = np.tile(np.geomspace(highest, lowest, count), 2)
    expected = dense.peaceman_rachford(H, V, np.eye(70), f, system.start, parameters)
    np.testing.assert_allclose(iterate(problem, "adi", 2 * count), expected, rtol=1e-10)


@pytest.mark.parametrize("problem", ["mixed_plate", "annulus", "heated_cylinder", "nafems_t4", SEALED, TORUS])
def test_the_parts_of_a_separable_operator_commute(problem):
    stencil = bench.system(problem, 9, 12).stencil.expanded()
    A, _, nodes = dense.equations(stencil)
    A /= np.diag(A)[:, None]
    splitting = split(stencil)
    H = np.where(nodes[:, None, 0] != nodes[:, 0], A, 0) + np.diag(splitting.diagonals[0][stencil.unknown])
    H, V = (part / splitting.weight[stencil.unknown][:, None] for part in (H, A - H))
    assert np.abs(H @ V - V @ H).max() < 1e-10 * np.abs(H @ V).max()


@pytest.mark.parametrize(("c", "M", "N"), [(-13, 32, 32), (0, 2, 64), (0, 200, 3)])
def test_adi_is_fast_on_a_barely_definite_problem_and_on_thin_grids(c, M, N):
    problem = Problem("p", Rectangle(x=(0, 1.7)), c=c, source=1, boundary=Dirichlet(0))
    assert bench.solve(problem, "adi", M, N).iterations < 50
    assert bench.solve(problem, "adi(cycle=1)", M, N).status == "converged"


@pytest.mark.parametrize("method", ["cg", *WITH_FACTORS])
def test_cg_keeps_the_answer_to_a_singular_problem_at_round_off(method):
    assert abs(bench.solve(SEALED, method, 8).snapshots([100, 200, 1000]).error).max() < 1e-12


def test_line_sor_has_youngs_omega_in_a_constant_wind():
    radius = abs(bench.theory.spectrum(WINDY, "line_sor(omega=1)", 16, 12)[0])
    assert bench.solve(WINDY, "line_sor", 16, 12).omega_theory == pytest.approx(
        2 / (1 + math.sqrt(1 - radius)), abs=2e-3
    )
    assert math.isnan(bench.solve("double_glazing", "line_sor", 16, max_iterations=2).omega_theory)


def test_adi_lengthens_a_cycle_that_diverges():
    assert bench.solve(INCLUSION, "adi(cycle=4)", 48).status == "diverged"
    result = bench.solve(INCLUSION, "adi", 48)
    assert result.status == "converged" and result.iterations < bench.solve(INCLUSION, "sor", 48).iterations / 3


@pytest.mark.parametrize(
    ("problem", "skipped"),
    [
        (LOPSIDED, {}),
        (SEALED, {}),
        (TORUS, {}),
        ("annulus", {}),
        (bench.graded("motz"), {}),
        (DISC, {"adi": "pole"}),
        (WINDY, {"cg": "symmetric"}),
        ("pipe(shape=circle)", {"cg": "symmetric"}),
        ("rotated_anisotropy", {"adi": "diagonal neighbours", "sip": "diagonal neighbours"}),
    ],
)
def test_each_solves_or_is_skipped_with_the_reason(problem, skipped):
    direct = bench.solve(problem, "direct", 21, 16).values
    for method in NEW:
        result = bench.solve(problem, method, 21, 16, tolerance=1e-11)
        if reason := skipped.get(method.partition("(")[0]):
            assert result.status == "skipped" and reason in result.message
        else:
            assert result.status == "converged", (method, result.message)
            np.testing.assert_allclose(result.values, direct, atol=1e-6 * np.nanmax(np.abs(direct)))


@pytest.mark.parametrize("method", ["adi", "cg(preconditioner=ic)"])
def test_only_an_indefinite_matrix_is_called_so(method):
    assert "indefinite" in bench.solve(WAVES, method, 20).message
    definite = Problem("p", Rectangle(), c=-19, source=1, boundary=Dirichlet(0))
    assert bench.solve(definite, method, 20).status == "converged"


@pytest.mark.parametrize("method", NEW)
def test_the_smallest_grids(method):
    for M, N in [(2, 2), (2, 5), (3, 2)]:
        for problem in ("pipe", TORUS):
            assert bench.solve(problem, method, M, N).status == "converged"


@pytest.mark.parametrize("method", NEW)
def test_a_run_resumes_from_checkpoints_and_keeps_a_history(method):
    problem = INCLUSION if method == "adi" else LOPSIDED
    harness = Harness(bench.system(problem, 48, 40), METHODS.resolve(method), math.nan, 1e-10, Options())
    whole = harness.run()
    run, pauses = harness.run(pause=lambda: True), 0
    while isinstance(run, Attempt):
        run, pauses = harness.run(Attempt.decode(run.encode()), lambda: True), pauses + 1
    assert pauses > 0 and run.iterations == whole.iterations
    np.testing.assert_array_equal(run.values, whole.values)
    assert whole.history[-1] <= 1e-10 < whole.history[-2]


@pytest.mark.parametrize("problem", ["pipe", "mixed_plate", "pipe(shape=circle)"])
@pytest.mark.parametrize("method", ["ssor", "line_sor", "line_sor(along=0, zebra=True)", "cg(preconditioner=ssor)"])
def test_the_chosen_omega_is_near_the_best(problem, method):
    own = bench.solve(problem, method, 40, 32)
    if own.status == "skipped":
        assert "symmetric" in own.message
        return
    assert own.omega_used == own.omega_theory or method.startswith("cg")
    scan = [bench.solve(problem, method, 40, 32, 2 - (2 - own.omega_used) * 1.15**k).iterations for k in range(-4, 5)]
    assert own.iterations <= 1.15 * min(scan)


def test_the_best_omega_has_its_closed_form():
    mu = math.cos(math.pi / 32)
    line = mu / (2 - mu)
    assert bench.solve("pipe", "line_sor", 32).omega_theory == pytest.approx(2 / (1 + math.sqrt(1 - line**2)))
    assert bench.solve("pipe", "ssor", 32).omega_theory == pytest.approx(2 / (1 + 2 * math.sin(math.pi / 64)))
    assert bench.solve("pipe", "ssor(omega=search)", 32).iterations <= bench.solve("pipe", "ssor", 32).iterations


@pytest.mark.parametrize(
    ("method", "exponent"),
    [("ssor", 1), ("line_sor", 1), ("sip", 2), *zip(WITH_FACTORS, (1, 0.5, 1, 0.5), strict=True)],
)
def test_growth(method, exponent):
    coarse, fine = (bench.solve("pipe", method, M).iterations for M in (64, 128))
    assert math.log2(fine / coarse) == pytest.approx(exponent, abs=0.1)


@pytest.mark.parametrize("problem", ["pipe", "mixed_plate"])
def test_adi_grows_as_a_logarithm(problem):
    counts = np.array([bench.solve(problem, "adi", M).iterations for M in (16, 64, 256)])
    assert np.ptp(counts / np.log([16, 64, 256])) < 0.35 * counts[1] / np.log(64)


def test_lines_along_the_strong_direction_are_the_fast_ones():
    problem = Problem("p", Rectangle(), k=Tensor(1, 100), source=1, boundary=Dirichlet(0))
    weak, strong = (bench.solve(problem, f"line_sor(along={along})", 32).iterations for along in (0, 1))
    assert 5 * strong < weak


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("line_sor(along=2)", "along is 2; give 0"),
        ("line_sor(along=True)", "along is True"),
        ("line_sor(zebra=1)", "zebra is 1; give True or False"),
        ("sip(alpha=1.5)", "alpha is 1.5; give a number from 0"),
        ("adi(cycle=0)", "cycle is 0"),
        ("cg(preconditioner=icc)", 'did you mean "ic"'),
        ("multigrid(levels=1)", "levels is 1"),
        ("multigrid(weight=0.8)", "no smoother is named"),
    ],
)
def test_bad_options(label, words):
    with pytest.raises(bench.InputError, match=words):
        METHODS.resolve(label)
