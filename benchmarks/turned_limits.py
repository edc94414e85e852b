"""Closed forms that are shifted, turned and rescaled at random, so that nothing lies along the grid or is of size 1.

Each family states its problem in its own plane, where a point is the complex number z. A `Placement` maps that plane
into the box. As in `known_limits`, each problem has one quantity, `q`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import ellipk, gamma, i0, i1
from shapely import Geometry, LineString, box

from bench import Axisymmetric, Convective, Dirichlet, Flux, Materials, Problem, Rectangle, Split, Tensor
from bench.solving.result import Result
from benchmarks.known_limits import Case, Family, between, contrast, flux_through

Field = Callable[[np.ndarray], np.ndarray]
"""A function of z."""

_SIDES = 1024


def polygon(points: np.ndarray) -> Geometry:
    return shapely.Polygon(np.column_stack([points.real, points.imag]))


def disc(centre: complex, radius: float) -> Geometry:
    """Return a regular polygon with the circle's own area, which makes it stand for the circle to about 1e-8."""
    angle = 2 * np.pi / _SIDES
    return polygon(centre + radius * np.sqrt(angle / np.sin(angle)) * np.exp(1j * angle * np.arange(_SIDES)))


class Placement(NamedTuple):
    """The map z -> factor·z + shift."""

    factor: complex
    shift: complex

    @classmethod
    def at_random(cls, rng: Generator) -> "Placement":
        """One in five is turned by a whole number of right angles, and one in five by only a few degrees more."""
        scale = between(rng, 1e-4, 1e4)
        turn = 1j ** rng.integers(4) * np.exp(1j * rng.choice([0, rng.uniform(0, 0.1), *rng.uniform(0, np.pi / 2, 3)]))
        return cls(scale * turn, scale * complex(*rng.uniform(-20, 20, 2)))

    @property
    def scale(self) -> float:
        return abs(self.factor)

    def __call__(self, shape: Geometry) -> Geometry:
        a, b = self.factor.real, self.factor.imag
        return shapely.affinity.affine_transform(shape, [a, -b, b, a, self.shift.real, self.shift.imag])

    def function(self, field: Field) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return lambda x, y: field((x + 1j * y - self.shift) / self.factor)

    def value_at(self, z: complex) -> dict[str, Callable[[Result], float]]:
        point = self.factor * z + self.shift
        return {"q": lambda result: result.at(point.real, point.imag)}

    def domain(self, inside: Geometry, **bodies: Geometry) -> Rectangle:
        """Return the domain of a region, in a box that is a little larger."""
        region = self(inside)
        left, bottom, right, top = region.bounds
        x, y = 0.03 * (right - left), 0.02 * (top - bottom)
        placed = {name: self(body) for name, body in bodies.items()}
        return Rectangle((left - x, right + 2 * x), (bottom - y, top + y), region, bodies=placed or None)

    def materials(self, default: float, *parts: tuple[Geometry, float]) -> Materials:
        return Materials(default, [(self(shape), value) for shape, value in parts])


_CORE = {"wall": Dirichlet(0), "core": Dirichlet(1)}
_ELECTRODES = {"wall": Flux(0), "low": Dirichlet(0), "high": Dirichlet(1)}


def _between_electrodes(at: Placement, name: str, k: Materials, height: float = 1, **bodies: Geometry) -> Problem:
    """Return a strip from x = 0 to 1 with insulated faces, whose ends are held at 0 and 1."""
    ends = {"low": box(-0.02, -0.01, 0, height + 0.01), "high": box(1, -0.01, 1.02, height + 0.01)}
    domain = at.domain(box(-0.01, 0, 1.01, height), **ends, **bodies)
    boundary = _ELECTRODES | dict.fromkeys(bodies, Flux(0))
    return Problem(name, domain, k=k, boundary=boundary, quantities=flux_through("high"))


def _cable(radius: float, offset: float) -> float:
    """Return the capacitance of a core within the unit circle."""
    return 2 * np.pi / np.arccosh((1 + radius**2 - offset**2) / (2 * radius))


def cable(rng: Generator) -> Case:
    """The core may be a thin wire, or nearly touch the sheath."""
    at = Placement.at_random(rng)
    radius = between(rng, 1e-3, 0.6)
    offset = (1 - radius) * (1 - between(rng, 0.003, 1))
    domain = at.domain(disc(0, 1), core=disc(offset, radius))
    return Case(Problem("cable", domain, boundary=_CORE, quantities=flux_through("core")), _cable(radius, offset), 1e-5)


def anisotropic_cable(rng: Generator) -> Case:
    """A cable that is stretched by S is one in the medium K = S·Sᵀ."""
    at = Placement.at_random(rng)
    radius, stretch = rng.uniform(0.1, 0.5), between(rng, 1.2, 5)
    offset = rng.uniform(0, 0.3)
    outer, core = (
        shapely.affinity.scale(each, stretch, 1, origin=(0, 0)) for each in (disc(0, 1), disc(offset * 1j, radius))
    )
    cosine, sine = at.factor.real / at.scale, at.factor.imag / at.scale
    extra = stretch**2 - 1
    k = Tensor(1 + extra * cosine**2, 1 + extra * sine**2, extra * cosine * sine)
    problem = Problem("anisotropic", at.domain(outer, core=core), k=k, boundary=_CORE, quantities=flux_through("core"))
    return Case(problem, stretch * _cable(radius, offset))


def field_on_a_core(rng: Generator) -> Case:
    """The field on the surface of a round core, at a point."""
    at = Placement.at_random(rng)
    radius = rng.uniform(0.05, 0.5)
    point = at.factor * radius * (1 + 4e-6) * np.exp(2j * np.pi * rng.random()) + at.shift

    def field(result: Result) -> float:
        return result.at(point.real, point.imag, np.hypot(*result.gradient()))

    problem = Problem("field", at.domain(disc(0, 1), core=disc(0, radius)), boundary=_CORE, quantities={"q": field})
    # The field of the polygon itself ripples along it, but over edges that are shorter than any cell.
    return Case(problem, 1 / (radius * at.scale * np.log(1 / radius)), 1e-5)


def _far_sheath(at: Placement, name: str, core: Geometry, capacity: float) -> Case:
    """Seen from far enough off, any core is a round one whose radius is its logarithmic capacity."""
    problem = Problem(name, at.domain(disc(0, 40), core=core), boundary=_CORE, quantities=flux_through("core"))
    return Case(problem, 2 * np.pi / np.log(40 / capacity), 5e-6)


def regular_core(rng: Generator) -> Case:
    """With many sides it is taken for a curve, but its limit is still the polygon's, and not the circle's."""
    sides = round(between(rng, 3, 70))
    edge = 2 * np.sin(np.pi / sides)
    capacity = edge * gamma(1 / sides) / (2 ** (1 + 2 / sides) * np.sqrt(np.pi) * gamma(0.5 + 1 / sides))
    return _far_sheath(
        Placement.at_random(rng), "regular", polygon(np.exp(2j * np.pi * np.arange(sides) / sides)), capacity
    )


def touching_cores(rng: Generator) -> Case:
    return _far_sheath(Placement.at_random(rng), "touching", disc(-1, 1) | disc(1, 1), np.pi / 2)


def crossed_blades(rng: Generator) -> Case:
    """A star of lines of no thickness."""
    count = rng.integers(2, 6)
    tips = np.exp(2j * np.pi * np.arange(count) / count)
    star = shapely.MultiLineString([[(0, 0), (tip.real, tip.imag)] for tip in tips])
    return _far_sheath(Placement.at_random(rng), "blades", star, 4 ** (-1 / count))


def square_coax(rng: Generator) -> Case:
    domain = Placement.at_random(rng).domain(box(-1, -1, 1, 1), core=box(-0.5, -0.5, 0.5, 0.5))
    return Case(Problem("square coax", domain, boundary=_CORE, quantities=flux_through("core")), 10.2340926, 1e-8)


def stripline(rng: Generator) -> Case:
    width = between(rng, 0.1, 2)
    domain = Placement.at_random(rng).domain(box(-4, 0, 4, 1), core=LineString([(-width / 2, 0.5), (width / 2, 0.5)]))
    modulus = 1 / np.cosh(np.pi * width / 2) ** 2
    limit = 4 * ellipk(1 - modulus) / ellipk(modulus)
    return Case(Problem("stripline", domain, boundary=_CORE, quantities=flux_through("core")), limit, 1e-7)


def microstrip(rng: Generator) -> Case:
    """The limit is from quadratic finite elements."""
    at = Placement.at_random(rng)
    domain = at.domain(box(0, 0, 2, 2), core=box(0.0635, 0.127, 0.1905, 0.162))
    k = at.materials(1, (box(0, 0, 2, 0.127), 3.9))
    return Case(Problem("microstrip", domain, k=k, boundary=_CORE, quantities=flux_through("core")), 10.529, 1e-4)


def square_inclusion(rng: Generator) -> Case:
    """Obnosov's formula."""
    at, k = Placement.at_random(rng), between(rng, 3, 1e8) ** rng.choice([-1, 1])
    problem = _between_electrodes(at, "square", at.materials(1, (box(0.25, 0.25, 0.75, 0.75), k)))
    return Case(problem, np.sqrt((1 + 3 * k) / (3 + k)), 0)


def chequers(rng: Generator) -> Case:
    """Keller's theorem. Four materials meet at a point."""
    at, k = Placement.at_random(rng), between(rng, 2, 15)
    problem = _between_electrodes(at, "chequers", at.materials(1, (box(0, 0, 0.5, 0.5), k), (box(0.5, 0.5, 1, 1), k)))
    return Case(problem, np.sqrt(k), 0)


def foil(rng: Generator) -> Case:
    """A layer that may be far thinner than a cell, across the flow or along it."""
    at, start, width = Placement.at_random(rng), rng.uniform(0.3, 0.7), between(rng, 1e-4, 0.05)
    if rng.random() < 0.5:
        k = width * between(rng, 0.1, 10)
        problem = _between_electrodes(at, "foil", at.materials(1, (box(start, 0, start + width, 1), k)))
        return Case(problem, 1 / (1 - width + width / k), 0)
    k = between(rng, 0.1, 10) / width
    problem = _between_electrodes(at, "vein", at.materials(1, (box(0, start, 1, start + width), k)))
    return Case(problem, 1 - width + width * k, 0)


def lattice_of_discs(rng: Generator) -> Case:
    """Up to 100 round inclusions, by the series of Perrins, McKenzie and McPhedran."""
    count, radius, k = rng.integers(1, 11), rng.uniform(0.1, 0.3), contrast(rng)
    at = Placement.at_random(rng)
    centres = (np.arange(count) + 0.5) / count
    discs = [(disc(complex(x, y), radius / count), k) for x in centres for y in centres]
    share, ratio = np.pi * radius**2, (1 + k) / (1 - k)
    denominator = (
        ratio + share - 0.305827 * share**4 * ratio / (ratio**2 - 1.402958 * share**8) - 0.013362 * share**8 / ratio
    )
    return Case(_between_electrodes(at, "lattice", at.materials(1, *discs)), 1 - 2 * share / denominator)


def _with_far_field(
    at: Placement, name: str, exact: Field, z: complex, k: Materials | float = 1, **bodies: Geometry
) -> Case:
    """Hold the exact solution on a square of side 8, and ask for it at a point. Bodies are insulated."""
    boundary = {"wall": Dirichlet(at.function(exact))} | dict.fromkeys(bodies, Flux(0))
    problem = Problem(name, at.domain(box(-4, -4, 4, 4), **bodies), k=k, boundary=boundary, quantities=at.value_at(z))
    return Case(problem, float(exact(np.array(z))), 1e-7)


def shield(rng: Generator) -> Case:
    """The field inside a tube of any contrast, in a uniform one."""
    at, k, inner = Placement.at_random(rng), contrast(rng), 1 - between(rng, 0.02, 0.5)
    denominator = (k + 1) ** 2 - (k - 1) ** 2 * inner**2
    dipole = (k**2 - 1) * (1 - inner**2) / denominator

    def exact(z: np.ndarray) -> np.ndarray:
        return np.where(np.abs(z) < inner, 4 * k / denominator * z, z - dipole / z).real

    z = inner * rng.uniform(0.3, 0.9) * np.exp(1j * rng.uniform(-1, 1))
    return _with_far_field(at, "shield", exact, z, at.materials(1, (disc(0, 1) - disc(0, inner), k)))


def baffle(rng: Generator) -> Case:
    """Flow round an insulated plate of no thickness."""

    def exact(z: np.ndarray) -> np.ndarray:
        return (z * np.sqrt(1 + 1 / z**2)).real

    z = complex(between(rng, 0.01, 1), rng.uniform(-1.5, 1.5))
    return _with_far_field(Placement.at_random(rng), "baffle", exact, z, plate=LineString([(0, -1), (0, 1)]))


def wedge(rng: Generator) -> Case:
    """A re-entrant corner of any angle, held or insulated."""
    at, half = Placement.at_random(rng), rng.uniform(0.55, 0.98) * np.pi
    power, is_held = np.pi / (2 * half), rng.random() < 0.5

    def exact(z: np.ndarray) -> np.ndarray:
        return (z**power).real if is_held else (z**power).imag

    body = polygon(np.array([0, 3 * np.exp(1j * half), -3, 3 * np.exp(-1j * half)]))
    z = between(rng, 0.02, 0.8) * np.exp(1j * half * rng.uniform(0.2, 0.8))
    boundary = {"wall": Dirichlet(at.function(exact)), "wedge": Dirichlet(0) if is_held else Flux(0)}
    domain = at.domain(box(-1, -1, 1, 1), wedge=body)
    return Case(Problem("wedge", domain, boundary=boundary, quantities=at.value_at(z)), float(exact(np.array(z))), 0)


def well(rng: Generator) -> Case:
    at, radius = Placement.at_random(rng), between(rng, 1e-4, 0.05)
    focus = np.sqrt(1 - radius**2)

    def exact(z: np.ndarray) -> np.ndarray:
        return np.log(np.abs((z + focus) / (z - focus))) / np.arccosh(1 / radius)

    domain = at.domain(box(0, -1.2, 2.5, 1.2), core=disc(1, radius))
    boundary = {"wall": Dirichlet(at.function(exact)), "core": Dirichlet(1)}
    return Case(
        Problem("well", domain, boundary=boundary, quantities=flux_through("core")), 2 * np.pi / np.arccosh(1 / radius)
    )


def lagged_pipe(rng: Generator) -> Case:
    """The temperature on a heated pipe, under lagging that may be a mere coat, in a cooled duct."""
    at, thickness = Placement.at_random(rng), between(rng, 1e-3, 0.4)
    k, h = thickness * between(rng, 0.3, 30), between(rng, 0.3, 300)
    boundary = {"wall": Convective(h / at.scale, 0), "core": Flux(1 / at.scale)}
    lagging = at.materials(1, (disc(0, 0.3 + thickness), k))
    z = 0.3 * (1 + 4e-6) * np.exp(2j * np.pi * rng.random())
    limit = 0.3 * (np.log((0.3 + thickness) / abs(z)) / k - np.log(0.3 + thickness) + 1 / h)
    domain = at.domain(disc(0, 1), core=disc(0, 0.3))
    return Case(Problem("lagged", domain, k=lagging, boundary=boundary, quantities=at.value_at(z)), limit, 2e-5)


def fin(rng: Generator) -> Case:
    """A plate with cooled faces, in which u = cos(μy)·exp(-μx)."""
    at, half, decay = Placement.at_random(rng), between(rng, 2e-3, 0.2), rng.uniform(1, 5)

    def exact(z: np.ndarray) -> np.ndarray:
        return np.cos(decay * z.imag) * np.exp(-decay * z.real)

    ends = {"root": box(-0.02, -2 * half, 0, 2 * half), "tip": box(1, -2 * half, 1.02, 2 * half)}
    boundary = {"wall": Convective(decay * np.tan(decay * half) / at.scale, 0)} | dict.fromkeys(
        ends, Dirichlet(at.function(exact))
    )
    domain = at.domain(box(-0.01, -half, 1.01, half), **ends)
    return Case(Problem("fin", domain, boundary=boundary, quantities=flux_through("root")), 2 * np.sin(decay * half), 0)


def triangular_duct(rng: Generator) -> Case:
    at = Placement.at_random(rng)
    domain = at.domain(polygon(np.exp(2j * np.pi * np.arange(3) / 3)))
    flow = {"q": lambda result: result.integral()}
    return Case(
        Problem("duct", domain, source=-1, boundary=Dirichlet(0), quantities=flow), 9 * 3**0.5 / 320 * at.scale**4, 0
    )


def catalyst(rng: Generator) -> Case:
    """A round pellet with a reaction, which confines u to a layer under its surface."""
    at, modulus = Placement.at_random(rng), between(rng, 0.5, 15)
    c = (modulus / at.scale) ** 2
    problem = Problem("catalyst", at.domain(disc(0, 1)), c=c, boundary=Dirichlet(1), quantities=flux_through("wall"))
    return Case(problem, 2 * np.pi * modulus * i1(modulus) / i0(modulus), 1e-5)


def cooled_slab(rng: Generator) -> Case:
    """Like NAFEMS T4: a held end meets a cooled face, where u goes as r·ln r. The limit is a Fourier series."""
    scale, biot, length = between(rng, 1e-4, 1e4), between(rng, 0.1, 100), rng.uniform(0.5, 3)
    point = (rng.uniform(0.05, 0.5) * length, rng.choice([1, rng.random()]))
    waves = np.array(
        [brentq(lambda w: w * np.sin(w) - biot * np.cos(w), n * np.pi, (n + 0.5) * np.pi) for n in range(200)]
    )
    amplitudes = 4 * np.sin(waves) / (2 * waves + np.sin(2 * waves))
    decay = (np.exp(-waves * point[0]) + np.exp(waves * (point[0] - 2 * length))) / (1 + np.exp(-2 * waves * length))
    boundary = {"x_min": Dirichlet(1), "x_max": Flux(0), "y_min": Flux(0), "y_max": Convective(biot / scale, 0)}
    value = {"q": lambda result: result.at(scale * point[0], scale * point[1])}
    problem = Problem("slab", Rectangle((0, scale * length), (0, scale)), boundary=boundary, quantities=value)
    return Case(problem, float((amplitudes * decay * np.cos(waves * point[1])).sum()), 1e-8)


def spherical_shield(rng: Generator) -> Case:
    scale, k, inner = between(rng, 1e-4, 1e4), between(rng, 10, 1e4), rng.uniform(0.6, 0.95)
    at = Placement(scale, 1j * scale * rng.uniform(-20, 20))
    denominator = (2 * k + 1) * (k + 2) - 2 * inner**3 * (k - 1) ** 2
    dipole = (2 * k + 1) * (k - 1) * (1 - inner**3) / denominator
    far = at.function(lambda z: z.imag * (1 - dipole / np.abs(z) ** 3))
    domain = Axisymmetric((0, 5 * scale), (at.shift.imag - 4 * scale, at.shift.imag + 5 * scale))
    z = inner * complex(rng.uniform(0, 0.5), rng.uniform(0.3, 0.7))
    shell = at.materials(1, (disc(0, 1) - disc(0, inner), k))
    problem = Problem("sphere", domain, k=shell, boundary=Dirichlet(far), quantities=at.value_at(z))
    return Case(problem, 9 * k / denominator * z.imag, 5e-6)


def contact_spot(rng: Generator) -> Case:
    """A held disc on an insulated half space draws 4·radius."""
    radius = between(rng, 1e-4, 1e4)
    size = radius * between(rng, 2, 1000)

    def exact(r: np.ndarray, z: np.ndarray) -> np.ndarray:
        return 2 / np.pi * np.arcsin(2 * radius / (np.hypot(r - radius, z) + np.hypot(r + radius, z)))

    boundary = {"r_max": Dirichlet(exact), "z_max": Dirichlet(exact), "z_min": Split(Dirichlet(1), radius, Flux(0))}
    problem = Problem("spot", Axisymmetric((0, size), (0, size)), boundary=boundary, quantities=flux_through("z_min"))
    return Case(problem, 4 * radius, 0)


TURNED: tuple[Family, ...] = (
    cable,
    anisotropic_cable,
    field_on_a_core,
    regular_core,
    touching_cores,
    crossed_blades,
    square_coax,
    stripline,
    microstrip,
    square_inclusion,
    chequers,
    foil,
    lattice_of_discs,
    shield,
    baffle,
    wedge,
    well,
    lagged_pipe,
    fin,
    triangular_duct,
    catalyst,
    cooled_slab,
    spherical_shield,
    contact_spot,
)
