"""What Young's theory predicts for the classical iterations: the best ω, and the convergence factor in the long run.

All of it follows from the spectral radius μ of Jacobi's iteration, by points or by lines. The factors hold if Jacobi's
eigenvalues are real, which a wind spoils, and if the sweep is *consistently ordered*. Otherwise they are NaN.
"""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from bench.problems.system import System
    from kernels.stencil import Stencil

INDEFINITE = (
    "needs a definite matrix, and a negative c, or a Robin side that feeds u, makes this one (or with a wind, its "
    'symmetric part) indefinite; "direct" applies'
)
"""Completes the reason for which a method is skipped."""

_SETTLED = 1e-8
"""For a factor, μ is sought until 1 - μ changes by less than this share. Near the best ω, the factor is sensitive."""
_NEARLY_ONE = 1 - 1e-14
"""An estimate of μ that reaches this is that of an indefinite operator."""

_known: "WeakKeyDictionary[Stencil, dict[Hashable, float]]" = WeakKeyDictionary()


def remember(function: Callable[..., float], stencil: "Stencil", *arguments: Hashable) -> float:
    """Return `function(stencil, *arguments)`, which is worked out once for all the tasks on a system.

    This is for reports. A method that needs such a number works it out itself, so that the cost is timed.
    """
    values = _known.setdefault(stencil, {})
    key = (function, *arguments)
    if key not in values:
        values[key] = function(stencil, *arguments)
    return values[key]


def remembered(function: Callable[..., float], *arguments: Hashable) -> Callable[["System"], float]:
    return lambda system: remember(function, system.stencil, *arguments)


def young_omega(stencil: "Stencil", along: int | None = None) -> float:
    """Return the best ω for SOR, by points or by lines `along` a direction."""
    from kernels.spectrum import jacobi_radius, optimal_omega

    return optimal_omega(jacobi_radius(stencil, along))


def ssor_omega(stencil: "Stencil") -> float:
    from kernels import spectrum

    return spectrum.ssor_omega(stencil)


def ssor_omega_in_theory(stencil: "Stencil") -> float:
    """With a wind, the method's ω is only a safe one, and theory has none."""
    return math.nan if stencil.convective else ssor_omega(stencil)


def line_omega_in_theory(stencil: "Stencil", along: int) -> float:
    """The same holds for lines, unless scaling the unknowns removes the wind."""
    from kernels.spectrum import without_wind

    return math.nan if stencil.convective and without_wind(stencil) is None else young_omega(stencil, along)


def _real_radius(stencil: "Stencil", along: int | None) -> float:
    """Return μ, or NaN if the operator has a wind, or is indefinite."""
    from kernels.lowest_mode import is_indefinite
    from kernels.spectrum import jacobi_radius

    if stencil.convective or remember(is_indefinite, stencil):
        return math.nan
    radius = jacobi_radius(stencil, along, _SETTLED)
    return radius if radius < _NEARLY_ONE else math.nan


def _alternates(stencil: "Stencil", direction: int) -> bool:
    """Say whether even and odd indices alternate all the way along a direction, across any seam too."""
    return not stencil.periodic[direction] or stencil.shape[direction] % 2 == 0


def _has_two_colours(stencil: "Stencil") -> bool:
    """Say whether every coupling joins a red node and a black one. Jacobi's eigenvalues then come in pairs ±μ."""
    return not stencil.nine_point and not stencil.pole and _alternates(stencil, 0) and _alternates(stencil, 1)


def _young_factor(radius: float, omega: float) -> float:
    """Return the larger root λ of (λ + ω - 1)² = λω²μ², in modulus. From the best ω on, that is ω - 1."""
    discriminant = (omega * radius) ** 2 - 4 * (omega - 1)
    if discriminant <= 0:
        return omega - 1
    return ((omega * radius + math.sqrt(discriminant)) / 2) ** 2


def jacobi_factor(system: "System", weight: float) -> float:
    stencil = system.stencil
    if not _has_two_colours(stencil):
        return math.nan
    radius = remember(_real_radius, stencil, None)
    if math.isnan(radius):
        return math.nan
    # The constant mode of a singular operator needs no damping, but its partner, the chequerboard, does.
    most_negative = -1 if stencil.singular else -radius
    return max(abs(1 - weight * (1 - eigenvalue)) for eigenvalue in (radius, most_negative))


def sor_factor(scheme: str, system: "System", omega: float) -> float:
    stencil = system.stencil
    if not _has_two_colours(stencil) or (scheme == "lexicographic" and any(stencil.periodic)):
        return math.nan
    return _young_factor(remember(_real_radius, stencil, None), omega)


def line_sor_factor(along: int, zebra: bool, system: "System", omega: float) -> float:
    stencil = system.stencil
    across = 1 - along
    is_consistent = _alternates(stencil, across) if zebra else not stencil.periodic[across]
    if not is_consistent or (stencil.pole and along == 0):
        return math.nan
    return _young_factor(remember(_real_radius, stencil, along), omega)
