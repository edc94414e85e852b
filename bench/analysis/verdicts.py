"""Judge one ladder of grids: does its finest grid meet an accuracy, and if not, which grid would?

`convergence` reads the `Measurements` from a dataset, and gathers the verdicts. `uncertainty` estimates a quantity's
discretisation error, to which this module adds the iteration error. Arrays here go from the coarsest grid to the
finest, which is the reverse of the order in `uncertainty`. The thresholds are tuned.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bench.analysis import uncertainty
from bench.analysis.series import Index, Ladder
from bench.analysis.uncertainty import SCHEME_ORDER, SLOW_ORDER
from bench.extrapolation import FEWEST_GRIDS, estimate_limit, shifted_corner_error

_ROUND_OFF = 1e-11
"""An error norm below this share of the solution's range is rounding error."""
_ALL_ITERATION_ERROR = 1.01
"""An error norm of at most this many times the iteration error holds no discretisation error."""
_NORM_POLLUTION = 0.2
"""An error norm is polluted if the iteration error exceeds this share of it."""
_TINY = 1e-300
"""This stands in for an error of zero under a logarithm."""
_NO_ORDER = 0.05
"""An order closer to zero than this means that the error does not change with the grid."""
_NORM_ORDER_DRIFT = 0.25
"""An error norm's order has not settled if its last two values differ by more than this."""
_OPPOSITE_ORDERS = -0.04
"""An error norm oscillates if the product of its last two orders is below this: it clearly both falls and rises."""
_CONSTANT = 1e-9
"""A quantity whose relative change over the three finest grids is no more than this does not depend on the grid."""
_QUANTITY_POLLUTION = 0.1
"""A quantity is polluted if its iteration error exceeds this share of its last change, or of the accuracy."""
_LARGEST_REDUCTION = 1e12
"""The largest factor of reduction in the error for which the needed grid is worked out."""

_CAVEATS = {
    "unresolved": "the grid does not resolve a feature of the problem, as the tasks' messages say",
    "inexact": "the tolerance, or rounding, leaves it too inexact, as the tasks' messages say",
    "polluted": "iteration error pollutes the result, so tighten the tolerance",
    "drifting": "the changes do not shrink as the grid is refined, so there may be no limit",
    "slow": "it converges so slowly that refining helps little, as at a strong singularity",
    "oscillating": "the values jitter from grid to grid, so the uncertainty is widened",
    "pre_asymptotic": "the order has not settled, so the uncertainty is widened",
}
"""The warning flags of a `Verdict` and their messages, the gravest first."""


@dataclass
class Verdict:
    """The result for one ladder. The fields are the variables of `grid_convergence`; see docs/analysis.md."""

    order: float = math.nan
    extrapolated: float = math.nan
    gci_fine: float = math.nan
    value: float = math.nan
    estimate: float = math.nan
    uncertainty: float = math.nan
    finest_M: float = math.nan
    coarsest_M: float = math.nan
    needed_M: float = math.nan
    grid_independent: bool = False
    round_off: bool = False
    confirmed: bool = False
    unresolved: bool = False
    inexact: bool = False
    polluted: bool = False
    drifting: bool = False
    slow: bool = False
    oscillating: bool = False
    pre_asymptotic: bool = False
    message: str = ""
    points: int = 0


class Measurements(NamedTuple):
    """A variable's values, and what is known of their reliability. All the arrays have one shape."""

    values: np.ndarray
    iteration_error: np.ndarray
    """How far stopping the iteration has moved each value. It is signed where `measured`, and otherwise a size."""
    measured: np.ndarray
    """Whether the iteration error was measured, and not just estimated."""
    solution_range: np.ndarray
    unresolved: np.ndarray
    """Whether the grid misses a feature of the problem."""
    off_grid: np.ndarray
    """Whether a corner or a jump lies between the nodes."""
    corner_offset: np.ndarray
    source_offset: np.ndarray
    """How far a corner, and the edge of a source, lie from the grid's lines, as shares of the box."""
    inexact: np.ndarray
    """Whether the value is lost in rounding, or has moved along with fluxes that are inaccurate."""

    def select(self, index: Index | slice) -> "Measurements":
        return Measurements(*(array[index] for array in self))


class _Assessment(NamedTuple):
    """What the trend of the values shows, before it is compared with the accuracy."""

    verdict: Verdict
    """The estimates and the flags so far. `judge` fills in the rest."""
    errors: np.ndarray
    """The error to assume on each grid, with any margin: absolute for an error norm, and relative for a quantity."""
    reliable_order: float = 0
    """The order at which those errors will go on falling. It is 0 or NaN if they may not fall."""


def judge(ladder: Ladder, data: Measurements, is_error_norm: bool, accuracy: float) -> Verdict:
    """Judge a ladder of three or more grids. `data` has one entry for each."""
    # A grid that misses a feature solves another problem, so only the grids finer than the last such one count.
    resolved_count = int(_holds_from_here_on(~data.unresolved).sum())
    if resolved_count >= FEWEST_GRIDS:
        ladder = ladder.where(np.arange(-resolved_count, 0))
        data = data.select(slice(-resolved_count, None))

    if is_error_norm:
        verdict, errors, reliable_order = _assess_error_norm(ladder, data)
    else:
        verdict, errors, reliable_order = _assess_quantity(ladder, data, accuracy)
    verdict.value = data.values[-1]
    verdict.finest_M = ladder.M[-1]
    verdict.unresolved = resolved_count < FEWEST_GRIDS
    verdict.inexact = data.inexact[-1]

    verdict.estimate, verdict.uncertainty = (0, 0) if is_error_norm else _best_estimate(ladder, data, verdict)

    fine_enough = _holds_from_here_on((errors <= accuracy) & ~data.inexact)
    if verdict.unresolved or verdict.inexact:
        verdict.confirmed = False
        verdict.round_off = False
        verdict.polluted = verdict.polluted or verdict.inexact
    elif fine_enough[-1]:
        verdict.grid_independent = True
        verdict.coarsest_M = ladder.M[fine_enough][0]
    elif reliable_order > _NO_ORDER and math.isfinite(errors[-1]):
        # Finer grids will confirm the order, so the margin is left out unless it alone fails the accuracy.
        error = verdict.gci_fine if verdict.gci_fine > accuracy else errors[-1]
        reduction = min(error / accuracy, _LARGEST_REDUCTION)
        verdict.needed_M = math.ceil(ladder.M[-1] * reduction ** (1 / min(reliable_order, SCHEME_ORDER)))

    verdict.message = _gravest_caveat(verdict, ladder, data, resolved_count) or verdict.message
    return verdict


def _best_estimate(ladder: Ladder, data: Measurements, verdict: Verdict) -> tuple[float, float]:
    """Return the best estimate of a quantity's limit and its absolute uncertainty, as `bench.refine` does."""
    if verdict.unresolved or verdict.inexact:
        return data.values[-1], math.inf
    corrected = np.where(data.measured, data.values - data.iteration_error, data.values)
    off_grid = bool(data.off_grid[-FEWEST_GRIDS:].any())
    limit = estimate_limit(ladder.sizes, corrected, off_grid, data.corner_offset)
    unmeasured = np.where(data.measured, 0, data.iteration_error)[-FEWEST_GRIDS:].max()
    # Where the grids are off the geometry, the finest value is the estimate, so its own uncertainty holds too.
    of_finest = np.nan_to_num(verdict.gci_fine * abs(data.values[-1]), posinf=math.inf) if off_grid else 0
    return limit.estimate, max(limit.uncertainty + unmeasured, of_finest)


def _holds_from_here_on(flags: np.ndarray) -> np.ndarray:
    """Flag each grid for which `flags` holds both there and on every finer grid."""
    return np.logical_and.accumulate(flags[::-1])[::-1]


def _gravest_caveat(verdict: Verdict, ladder: Ladder, data: Measurements, resolved_count: int) -> str:
    """Return the message of the gravest flag that is set, or "" if none is."""
    if 0 < resolved_count < FEWEST_GRIDS:
        return (
            f"a feature of the problem is unresolved on grids below M = {ladder.M[-resolved_count]:.0f}, "
            f"and it takes {FEWEST_GRIDS} grids that resolve it"
        )
    for flag, message in _CAVEATS.items():
        if not getattr(verdict, flag):
            continue
        if flag == "drifting" and len(ladder.M) == FEWEST_GRIDS and data.off_grid.any():
            return "the changes do not yet shrink, as can happen where a corner lies between nodes, so add finer grids"
        return message
    return ""


def _assess_error_norm(ladder: Ladder, data: Measurements) -> _Assessment:
    """Assess a norm of the error against the exact solution. Its limit is zero, so any two grids give an order."""
    errors = data.values
    only_rounding = errors[-1] <= _ROUND_OFF * data.solution_range[-1]
    only_iteration = data.measured.all() and (errors <= _ALL_ITERATION_ERROR * data.iteration_error).all()
    if only_rounding or only_iteration:
        message = "the scheme is exact here, to within round-off and iteration error, so there is no order"
        return _Assessment(Verdict(round_off=True, extrapolated=0.0, gci_fine=0.0, message=message), errors)

    orders = np.diff(np.log(np.maximum(errors, _TINY))) / -np.diff(np.log(ladder.sizes))
    last_orders = orders[-2:]
    polluted = data.iteration_error > _NORM_POLLUTION * errors
    verdict = Verdict(order=orders[-1], extrapolated=0.0, polluted=bool(polluted[-2:].any()))
    if np.abs(last_orders).max() < _NO_ORDER and not verdict.polluted:
        verdict.order = math.nan
        verdict.message = "the error does not change with the grid, so something else sets it"
    elif (last_orders > 0).all() and last_orders.max() < SLOW_ORDER:
        verdict.slow = True
    else:
        verdict.pre_asymptotic = abs(orders[-1] - orders[-2]) > _NORM_ORDER_DRIFT
        verdict.oscillating = orders[-1] * orders[-2] < _OPPOSITE_ORDERS
    return _Assessment(verdict, errors, verdict.order)


def _assess_quantity(ladder: Ladder, data: Measurements, accuracy: float) -> _Assessment:
    """Assess a quantity, whose limit is unknown.

    Where the iteration error was measured, it is subtracted before the trend is judged. Where it was only estimated,
    it is added to the error.
    """
    corrected = np.where(data.measured, data.values - data.iteration_error, data.values)
    magnitude = abs(corrected[-1]) or np.abs(corrected).max()
    if not magnitude:
        verdict = Verdict(round_off=True, extrapolated=0.0, gci_fine=0.0, message="it is zero on every grid")
        return _Assessment(verdict, np.zeros(len(corrected)))

    iteration_error = np.abs(data.iteration_error)
    estimated_iteration_error = np.where(data.measured, 0, iteration_error)
    distances = np.abs(data.values - corrected[-1])
    if np.ptp(corrected[-3:]) <= _CONSTANT * magnitude:
        errors = (distances + estimated_iteration_error) / magnitude
        return _assess_constant(ladder, data, corrected, magnitude, errors, accuracy)

    corner_offsets = data.corner_offset[::-1]
    estimate = uncertainty.estimate(1 / ladder.sizes[::-1], corrected[::-1], data.off_grid[::-1], corner_offsets)
    corner_error = shifted_corner_error(data.corner_offset)
    hides_last_change = iteration_error[-2:].max() > _QUANTITY_POLLUTION * abs(corrected[-1] - corrected[-2])
    spoils_accuracy = iteration_error[-1] > _QUANTITY_POLLUTION * accuracy * magnitude
    verdict = Verdict(
        order=estimate.order,
        extrapolated=estimate.limit,
        gci_fine=(estimate.uncertainty + iteration_error[-1]) / (abs(data.values[-1]) or magnitude) + corner_error,
        polluted=hides_last_change or spoils_accuracy,
        drifting=estimate.drifting,
        slow=estimate.order < SLOW_ORDER and estimate.settled,
        oscillating=estimate.oscillating,
        pre_asymptotic=not estimate.settled,
        confirmed=estimate.confirmed,
    )
    errors = (distances + estimate.margin * estimate.uncertainty + estimated_iteration_error) / magnitude
    errors += max(corner_error, uncertainty.chance_agreement_error(corner_offsets))
    return _Assessment(verdict, errors, 0 if estimate.drifting else estimate.reliable_order)


def _assess_constant(
    ladder: Ladder, data: Measurements, corrected: np.ndarray, magnitude: float, errors: np.ndarray, accuracy: float
) -> _Assessment:
    """Assess a quantity that is the same on the three finest grids.

    `corrected` are its values without their measured iteration error, and `errors` are relative to `magnitude`.
    """
    source_error = uncertainty.shifted_source_error(data.source_offset[::-1], ladder.sizes[::-1])
    if source_error > _CONSTANT:
        message = "the grids agree, but all move the edge of a source to the same node, so try grids of other sizes too"
        return _Assessment(Verdict(gci_fine=errors[-1] + source_error, message=message), errors + source_error)

    verdict = Verdict(
        round_off=True,
        extrapolated=corrected[-1],
        gci_fine=max(errors[-1], np.ptp(corrected[-3:]) / magnitude),
        polluted=errors[-1] > _QUANTITY_POLLUTION * accuracy,
    )
    if not verdict.polluted:
        verdict.message = "the grid makes no difference"
    return _Assessment(verdict, errors)
