"""The table of stopping criteria, of which a study chooses one. docs/studies.md#stopping defines them for users.

A criterion says what the tolerance is a limit on. `verdict.AccuracyLimits` turns it into the limits that an answer
must meet, and `stopping` into the way in which a driven method is stopped.

To add a classical criterion, write a function that makes its measure, and give it a row in `CRITERIA`. Import any
kernel inside that function: `import bench` loads this module, and should not wait for Numba.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from bench.problems.system import System

Measure = Callable[[np.ndarray, np.ndarray], float]
"""Maps an iterate and the one before it, both on the stencil's box, to the number that must fall to the tolerance."""


class Criterion(NamedTuple):
    """What a study's tolerance applies to. Exactly one of the fields is set."""

    limits_residual: bool = False
    """The relative residual. The iteration error must then be small too, and for some methods the flux error."""
    limits_error: bool = False
    """The iteration error, whatever the residual."""
    make_measure: Callable[["System", float], Measure] | None = None
    """A classical measure, taken after every iteration. This makes it for one run, from the system and tolerance."""


def _absolute_residual(system: "System", tolerance: float) -> Measure:
    """Measure ‖f - Au‖₂."""
    stencil = system.stencil
    residual = np.empty(stencil.shape)

    def measure(u: np.ndarray, previous: np.ndarray) -> float:
        stencil.residual(u, residual)
        np.multiply(residual, stencil.diagonal, out=residual)  # The stencil's residual is divided by the diagonal.
        return stencil.norm(residual)

    return measure


def _update(system: "System", tolerance: float) -> Measure:
    """Measure ‖Δu‖₂ divided by the number of nodes."""
    from kernels.norms import squared_change

    return lambda u, previous: squared_change(u, previous, system.stencil.pole) ** 0.5 / system.node_count


def _relative_update(system: "System", tolerance: float) -> Measure:
    """Measure max |Δu / u|. The scan over the nodes ends at the first ratio that exceeds the tolerance."""
    from kernels.norms import largest_relative_change

    return lambda u, previous: largest_relative_change(u, previous, tolerance)


CRITERIA = {
    "residual": Criterion(limits_residual=True),
    "error": Criterion(limits_error=True),
    "absolute_residual": Criterion(make_measure=_absolute_residual),
    "update": Criterion(make_measure=_update),
    "relative_update": Criterion(make_measure=_relative_update),
}
