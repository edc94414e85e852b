"""Mirror, transpose, rescale, offset or shift a random problem: its answers follow, or the grid is flagged."""

from dataclasses import dataclass

import numpy as np
import pytest
import shapely
from shapely import LineString, Point, affinity, box

import bench
from bench import Convective, Dirichlet, Flux, Materials, Periodic, Problem, Rectangle, Split


@dataclass
class Change:
    """A change of coordinates and of u. `shift` is in cells along x, which is then periodic."""

    mirror_x: bool = False
    mirror_y: bool = False
    transpose: bool = False
    length: float = 1
    origin: float = 0
    k: float = 1
    unit: float = 1
    offset: float = 0
    shift: int = 0

    def points(self, points, M):
        x, y = np.array(points, float).T
        x = x + self.shift / M
        x, y = (1 - x if self.mirror_x else x), (1 - y if self.mirror_y else y)
        return np.column_stack([y, x] if self.transpose else [x, y]) * self.length + self.origin

    def side(self, name):
        coordinate, _, end = name.partition("_")
        if coordinate not in "xy":
            return name
        if getattr(self, f"mirror_{coordinate}"):
            end = {"min": "max", "max": "min"}[end]
        return f"{'yx'['xy'.index(coordinate)] if self.transpose else coordinate}_{end}"

    def condition(self, kind, value):
        level, flow = self.offset + self.unit * value, self.k / self.length
        made = {"held": Dirichlet(level), "flux": Flux(value * self.unit * flow), "cooled": Convective(4 * flow, level)}
        return made.get(kind, Flux(0))


def random_shape(rng, x, y, lines):
    """Return a disc, a block, a turned block, a thin strip or a line, within 0.2 of a point."""
    kind, (a, b) = rng.integers(4 + lines), rng.uniform(0.08, 0.14, 2)
    angle = rng.choice([0, 90, rng.uniform(0, 180)])
    shapes = [
        Point(x, y).buffer(a, 32),
        box(x - a, y - b, x + a, y + b),
        affinity.rotate(box(x - a, y - b, x + a, y + b), rng.uniform(0, 90)),
        affinity.rotate(box(x - a, y, x + a, y + 10 ** rng.uniform(-4, -1.5)), angle),
        affinity.rotate(LineString([(x - a, y), (x + a, y)]), angle),
    ]
    return shapes[kind]


def changed_problem(seed, change):
    """Return a random problem after a change, its grid, and the sides and points at which to compare."""
    rng = np.random.default_rng(seed)
    (M, N), periodic = rng.integers(24, 44, 2).tolist(), seed % 2 == 0

    def moved(shape):
        return shapely.transform(shape, lambda points: change.points(points, M))

    def condition(*kinds):
        return change.condition(rng.choice(kinds), rng.uniform(-1, 1))

    places = rng.permutation([(0.25, 0.27), (0.75, 0.27), (0.25, 0.73), (0.75, 0.73)]) + rng.uniform(
        -0.01, 0.01, (4, 2)
    )
    bodies = {name: moved(random_shape(rng, *place, lines=True)) for name, place in zip("ab", places, strict=False)}
    parts = [random_shape(rng, *places[2], lines=False)]
    if seed % 3 == 0:
        parts.append(box(-2, low := rng.uniform(0.49, 0.5), 3, low + 10 ** rng.uniform(-5, -2)))
    k = Materials(change.k, [(moved(part), change.k * 10 ** rng.uniform(-3, 3)) for part in parts])
    strength = -5 * change.k * change.unit / change.length**2
    source = Materials(0, [(moved(random_shape(rng, *places[3], lines=False)), strength)])

    boundary = {name: condition("held", "flux", "cooled", "insulated") for name in bodies}
    boundary |= {"y_min": condition("held"), "y_max": condition("held", "flux", "cooled")}
    if periodic:
        boundary |= {"x_min": Periodic(), "x_max": Periodic()}
    else:
        at = change.points([(0, rng.uniform(0.1, 0.4))], M)[0, int(not change.transpose)]
        halves = [condition("held"), at, condition("flux", "cooled")]
        boundary |= {"x_min": Split(*halves[:: -1 if change.mirror_y else 1]), "x_max": condition("held", "insulated")}
    ends = (change.origin, change.origin + change.length)
    problem = Problem(
        "random",
        Rectangle(ends, ends, bodies=bodies),
        k=k,
        source=source,
        boundary={change.side(name): given for name, given in boundary.items()},
    )
    probes = (change.points(rng.random((40, 2)), M) - change.origin) % change.length + change.origin
    sides = [change.side(name) for name in boundary if not (periodic and name.startswith("x"))]
    return problem, (N, M) if change.transpose else (M, N), sides, probes


def answers(seed, change):
    """Return the fluxes, the values at points and the mean, in the units of the unchanged problem."""
    problem, grid, sides, probes = changed_problem(seed, change)
    result = bench.solve(problem, "multigrid", *grid)
    assert result.status == "converged", result.message
    fluxes = np.array([result.flux(side) for side in sides]) / (change.k * change.unit)
    values = (np.r_[result.at(*probes.T), result.integral() / result.area] - change.offset) / change.unit
    return result, fluxes, values


@pytest.mark.parametrize("seed", range(48))
def test_the_answers_follow_or_are_flagged(seed):
    rng = np.random.default_rng([seed, 1])
    length = 10 ** rng.uniform(-6, 4)
    changes = [
        Change(mirror_x=True),
        Change(mirror_y=True, transpose=True),
        Change(length=length, origin=length * rng.uniform(-50, 50), k=10 ** rng.uniform(-6, 6), unit=1e3),
        Change(offset=rng.choice([-40, 300, 1e4])),
    ]
    if seed % 2 == 0:
        changes.append(Change(shift=int(rng.integers(1, 24))))
    plain, fluxes, values = answers(seed, Change())
    for change in changes:
        result, moved_fluxes, moved_values = answers(seed, change)
        assert result.unresolved == plain.unresolved, change
        if result.unresolved:
            continue
        if "fluxes may be" not in result.message:
            assert moved_fluxes == pytest.approx(fluxes, abs=2e-4 * np.abs(fluxes).sum()), change
        assert moved_values == pytest.approx(values, abs=2e-4 * plain.solution_range, nan_ok=True), change


def test_most_of_these_problems_are_not_flagged():
    flagged = [answers(seed, Change())[0].unresolved for seed in range(24)]
    assert 0.2 < np.mean(flagged) < 0.7
