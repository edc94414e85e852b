"""The `hard_cases` by scikit-fem's quadratic elements, on meshes that are fitted and graded by hand.

Each function makes one whole solve at a fineness n, and returns the quantity. None estimates its own error. The curved
cases use their mirror symmetry, as anyone who meshed them by hand would.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from skfem import Basis, BilinearForm, ElementTriP2, MeshTri, MeshTri2, condense, solve
from skfem.helpers import dot, grad

from benchmarks.hard_cases import SHELL_K, SHELL_RADII, WELL_DISTANCE, WELL_RADIUS, outside_shell, round_well

Field = Callable[[np.ndarray, np.ndarray], Any]

_POWER = 3
_ROUNDING = 1e-9
_HOLE = 1e-3
"""A polar mesh leaves out a hole at its centre, of this share of the first radius. It changes nothing that counts."""


@BilinearForm
def _conduction(u: Any, v: Any, w: Any) -> Any:
    return w.k * dot(grad(u), grad(v))


def _solved(mesh: Any, k: Field, given: Callable[[Any], np.ndarray]) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the basis, u, and what flows in at each node. `given(basis)` is NaN at the nodes that are free."""
    basis = Basis(mesh, ElementTriP2())
    matrix = _conduction.assemble(basis, k=k(*basis.global_coordinates().value))
    values = given(basis)
    u = solve(*condense(matrix, x=np.nan_to_num(values), D=np.flatnonzero(~np.isnan(values))))
    return basis, u, matrix @ u


def _lines(breaks: list[float], n: int) -> np.ndarray:
    """Return lines that crowd toward each inner break, with n intervals to each side of it."""
    shares = (np.arange(n + 1) / n) ** _POWER
    lines = [breaks[1] + (breaks[0] - breaks[1]) * shares, breaks[-2] + (breaks[-1] - breaks[-2]) * shares]
    for low, high in zip(breaks[1:-2], breaks[2:-1], strict=True):
        inner = (np.arange(n // 2 + 1) / (n // 2)) ** _POWER * (high - low) / 2
        lines += [low + inner, high - inner]
    return np.unique(np.concatenate(lines).round(12))


def _within(x: np.ndarray, y: np.ndarray, xs: list[float], ys: list[float], margin: float) -> np.ndarray:
    return (x > xs[0] - margin) & (x < xs[-1] + margin) & (y > ys[0] - margin) & (y < ys[-1] + margin)


def _electrode(xs: list[float], ys: list[float], k: Field, n: int) -> float:
    """The electrode lies between the inner breaks, in an earthed box."""
    mesh = MeshTri.init_tensor(_lines(xs, n), _lines(ys, n))
    middle_x, middle_y = mesh.p[:, mesh.t].mean(axis=1)
    mesh = mesh.remove_elements(np.flatnonzero(_within(middle_x, middle_y, xs[1:-1], ys[1:-1], 0)))

    def given(basis: Any) -> np.ndarray:
        x, y = basis.doflocs
        on_box = np.where(_within(x, y, xs, ys, -_ROUNDING), np.nan, 0)
        return np.where(_within(x, y, xs[1:-1], ys[1:-1], _ROUNDING), 1, on_box)

    _, u, inflow = _solved(mesh, k, given)
    return float(u @ inflow)


def _left_to_right(basis: Any) -> np.ndarray:
    x = basis.doflocs[0]
    return np.where(np.abs(x - 0.5) > 0.5 - _ROUNDING, x, np.nan)


def _uniform(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.ones(x.shape)


def square_coax(n: int) -> float:
    return _electrode([0, 0.5, 1.5, 2], [0, 0.5, 1.5, 2], _uniform, n)


def strip(n: int) -> float:
    return _electrode([-5, -0.25, 0.25, 5], [0, 0.5, 1], _uniform, n)


def microstrip(n: int) -> float:
    return _electrode([0, 63.5, 190.5, 2000], [0, 127, 162, 2000], lambda x, y: np.where(y < 127, 3.9, 1), n)


def square_inclusion(n: int) -> float:
    lines = _lines([0, 0.25, 0.75, 1], n)

    def k(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(_within(x, y, [0.25, 0.75], [0.25, 0.75], 0), 1000, 1)

    _, u, inflow = _solved(MeshTri.init_tensor(lines, lines), k, _left_to_right)
    return float(u @ inflow)


def _curved(levels: np.ndarray, angles: np.ndarray, position: Field) -> tuple[Any, np.ndarray]:
    """Map a mesh of rings and rays by `position`, which gives x + iy. Also return each node's level."""
    flat = MeshTri2.from_mesh(MeshTri.init_tensor(levels, angles))
    points = position(*flat.doflocs)
    return replace(flat, doflocs=np.array([points.real, points.imag])), flat.doflocs[0]


def _to_box(angles: np.ndarray, left: float, right: float, top: float) -> np.ndarray:
    """Return the distance from the origin to the upper half of a box, in each direction."""
    cosine, sine = np.cos(angles), np.sin(angles)
    return 1 / np.maximum(np.maximum(cosine / right, -cosine / left), sine / top)


def round_inclusion(n: int) -> float:
    def position(level: np.ndarray, angle: np.ndarray) -> np.ndarray:
        radius = np.where(level < 1, 0.3 * level, 0.3 + (level - 1) * (_to_box(angle, 0.5, 0.5, 0.5) - 0.3))
        return 0.5 + radius * np.exp(1j * angle)

    mesh, _ = _curved(np.r_[_HOLE, np.linspace(1, 2, n // 2 + 1)], np.linspace(0, np.pi, 4 * n + 1), position)
    _, u, inflow = _solved(mesh, lambda x, y: np.where(np.hypot(x - 0.5, y) < 0.3, 1000, 1), _left_to_right)
    return float(2 * u @ inflow)


def spherical_shell(n: int) -> float:
    inner, outer = SHELL_RADII
    radii = np.r_[_HOLE, 1, inner, np.geomspace(outer, 10, n + 1)]
    mesh, level = _curved(radii, np.linspace(-np.pi / 2, np.pi / 2, 2 * n + 1), lambda r, angle: r * np.exp(1j * angle))

    def k(r: np.ndarray, z: np.ndarray) -> np.ndarray:
        distance = np.hypot(r, z).mean(axis=1, keepdims=True)
        return r * np.where((distance > inner) & (distance < outer), SHELL_K, 1)

    basis, u, _ = _solved(mesh, k, lambda basis: np.where(level == 10, outside_shell(*basis.doflocs), np.nan))
    return float(u[np.hypot(basis.doflocs[0], basis.doflocs[1] - 1).argmin()])


def well(n: int) -> float:
    left, right, top = WELL_DISTANCE, 1000 - WELL_DISTANCE, 500
    corners = [0, np.arctan2(top, right), np.arctan2(top, -left), np.pi]
    angles = np.interp(np.linspace(0, 3, 3 * (n // 2) + 1), range(4), corners)

    def position(level: np.ndarray, angle: np.ndarray) -> np.ndarray:
        return WELL_DISTANCE + WELL_RADIUS * (_to_box(angle, left, right, top) / WELL_RADIUS) ** level * np.exp(
            1j * angle
        )

    mesh, level = _curved(np.linspace(0, 1, n + 1), angles, position)
    _, _, inflow = _solved(mesh, _uniform, lambda basis: np.where(level % 1 == 0, round_well(*basis.doflocs), np.nan))
    return float(2 * inflow[level == 0].sum())


BY_NAME: dict[str, Callable[[int], float]] = {
    solver.__name__.replace("_", " "): solver
    for solver in (square_coax, strip, square_inclusion, microstrip, round_inclusion, spherical_shell, well)
}
