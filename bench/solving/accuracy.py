"""How far an iterate is from the exact solution of the discrete equations, and how far it may be."""

import math

import numpy as np

from bench import machine
from bench.problems.system import System
from bench.solving.flux_accuracy import FluxBound
from kernels.refinement import exact_solution

EPSILON = 2.0**-52
UNSOLVED_ERROR = 0.01
"""Under a criterion that does not look at the error, one above this is false convergence."""
_MOST_ALLOWED = 0.1
"""However fine the grid, an answer that is further off has not converged, unless the tolerance is looser still."""
_REFERENCE_ERROR = 1e-12
"""The share of its range by which the exact solution may itself be off."""


def bound(tolerance: float, M: int, N: int) -> float:
    """Return the iteration error that the default criterion allows: four times the worst of a textbook problem."""
    textbook = max(1e-4, tolerance * max(M, N) ** 1.5)
    return min(textbook, max(_MOST_ALLOWED, tolerance))


def _on_nodes(system: System, u: np.ndarray) -> np.ndarray:
    """Return a field on the region's nodes, and on those that stand for a part of it that is too thin to hold any."""
    return system.nodes(u, beyond=system.has_thin_parts)


class Reference:
    """A system's exact solution `u`, on the stencil's box. It is None if it cannot be found in doubles.

    Errors are shares of `range`: the solution's, over all nodes. A `flat` solution has none, so its
    value stands in, or if that is zero, the start's.
    """

    def __init__(self, system: System) -> None:
        self.u = (
            exact_solution(system.stencil, machine.memory() / 2) if system.scale else np.zeros(system.stencil.shape)
        )
        self.range = self.magnitude = self.round_off = self.norm = math.nan
        self.is_flat = False
        self.flux_bound: FluxBound | None = None
        self.quantities: dict[str, float] | None = None
        """The problem's quantities of this solution, once a result has asked for them."""
        if self.u is None:
            return
        nodes, intervals = _on_nodes(system, self.u), max(system.M, system.N)
        if (
            (sealed := system.pockets.labels) is not None
            and (others := nodes[sealed == 0]).size
            and not np.isnan(others).all()
        ):
            nodes = others  # a pocket's level is a convention
        low, high = float(np.nanmin(nodes)), float(np.nanmax(nodes))
        self.magnitude, self.norm = max(high, -low), system.stencil.norm(self.u)
        noise = 8 * intervals * EPSILON * self.magnitude
        self.is_flat = self.magnitude > 0 and high - low <= noise
        start = 0.0 if system.start_field is None else float(np.abs(system.start_field).max())
        self.range = (self.magnitude if self.is_flat else high - low) or start or 1.0
        self.round_off = (16 + intervals**2) * EPSILON * self.magnitude / self.range
        """The error that rounding each equation of a plain Laplacian can cause."""
        self.flux_bound = FluxBound(system, self.u, noise + _REFERENCE_ERROR * (high - low))


def reference(system: System) -> Reference:
    """Return the reference, which all tasks on one system share."""
    if system.reference is None:
        system.reference = Reference(system)
    return system.reference


def iteration_error(system: System, u: np.ndarray) -> float:
    """Return max |u - u*| over the range of u*, for an iterate on the stencil's box."""
    exact = reference(system)
    if exact.u is None:
        return math.nan
    if system.singular:
        return float(np.fmax.reduce(np.abs(_on_nodes(system, u) - _on_nodes(system, exact.u)), None)) / exact.range
    difference = u - exact.u
    return float(np.maximum.reduce(np.abs(difference, out=difference), None)) / exact.range


def flux_error(system: System, u: np.ndarray) -> float:
    """Return a bound on the error of an iterate's fluxes, as a share of the flow through the region."""
    fluxes = reference(system).flux_bound
    return math.nan if fluxes is None else fluxes(u)
