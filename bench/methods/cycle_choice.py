"""From the options of `multigrid` to the hierarchy that runs, and to its parts for Fourier analysis.

Both follow one rule, so that the analysis is that of the method itself. A point smoother or a user's, `levels`,
`weight` and `coarse` each ask for the *textbook* hierarchy, except that red-black alone is the geometric one where that
applies. Otherwise `kernels.multigrid.choice` decides.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple, Self

from bench.errors import InputError
from bench.methods.base import Component, Skip
from bench.methods.components import users_smoother
from bench.methods.predictions import remember

if TYPE_CHECKING:
    from bench.problems.system import System
    from kernels.fourier.cycles import TwoGridCycle
    from kernels.fourier.symbols import InteriorOperator
    from kernels.multigrid import Hierarchy
    from kernels.stencil import Stencil

_NODE_BYTES = 200
_TEXTBOOK_NODE_BYTES = 450
_FEW_LEVELS_NODE_BYTES = 900
"""Estimates of the memory that a solve takes. With few levels, the coarsest one's factors take the most."""
_FEWEST_NODES_FOR_PREDICTION = 7
"""On fewer nodes than this in either direction, the sides matter more than the modes of an infinite grid."""


class CycleChoice(NamedTuple):
    """The options of `multigrid`, which describes them."""

    cycle: str
    pre: int | None
    post: int | None
    smoother: str | Component
    levels: int | None
    weight: float | None
    coarse: str | None

    @classmethod
    def checked(cls, *options: object) -> Self:
        """Return options that have each passed their own check, unless they contradict one another."""
        choice = cls._make(options)
        if choice.pre == choice.post == 0:
            raise InputError("pre and post are both 0, so nothing smooths; make one of them at least 1")
        if choice.weight is not None and choice.smoother == "auto":
            raise InputError(
                f'weight is {choice.weight:g}, but no smoother is named; add one, such as smoother="jacobi"'
            )
        smoother = choice.smoother
        if choice.weight is None or not isinstance(smoother, Component):
            return choice
        if not smoother.parameter("weight"):
            raise smoother.fault(f"has no parameter weight to take {choice.weight:g}; add one, or leave weight out")
        if "weight" in getattr(smoother.function, "keywords", {}):
            raise smoother.fault(f"has its weight already, and cannot take {choice.weight:g} too; give only one")
        return choice

    @property
    def is_automatic(self) -> bool:
        """Whether the smoothing and the coarse grids are all left to us, so that they suit the operator."""
        return self.smoother == "auto" and {self.pre, self.post, self.levels, self.weight, self.coarse} == {None}

    def is_textbook(self, is_constant: bool) -> bool:
        """Say whether the textbook hierarchy runs, on a stencil that is `constant` or is not."""
        if (self.levels, self.weight, self.coarse) != (None, None, None):
            return True
        return self.smoother not in ("auto", "line") and not (self.smoother == "redblack" and is_constant)

    @property
    def node_bytes(self) -> int:
        if self.levels is not None:
            return _FEW_LEVELS_NODE_BYTES
        return _TEXTBOOK_NODE_BYTES if self.is_textbook(is_constant=True) else _NODE_BYTES

    @property
    def _textbook_name(self) -> str:
        return "redblack" if self.smoother == "auto" else str(self.smoother)

    def _sweeps(self, by_lines: bool = False) -> tuple[int, int]:
        from kernels.multigrid.choice import LINE_SWEEPS, POINT_SWEEPS

        pre, post = LINE_SWEEPS if by_lines else POINT_SWEEPS
        return (pre if self.pre is None else self.pre), (post if self.post is None else self.post)

    def hierarchy(self, system: "System", omega: float, threads: int) -> "Hierarchy":
        """Build the hierarchy. `omega` is for a user's smoother that takes one."""
        from kernels.multigrid import hierarchy

        stencil = system.stencil
        if not self.is_textbook(stencil.constant):
            name = "line" if self.smoother == "line" else "auto"
            return hierarchy(stencil, self.cycle, self.pre, self.post, name, threads)

        from kernels.multigrid.smoothers import smoother_named
        from kernels.multigrid.textbook import RediscretisedHierarchy, TextbookHierarchy, can_halve

        if isinstance(self.smoother, Component):
            smoother = users_smoother(self.smoother, omega, self.weight)
        else:
            smoother = smoother_named(self._textbook_name, self.weight)
        pre, post = self._sweeps()
        if self.coarse != "rediscretised":
            sides = [
                (box.start > 0, box.stop < nodes) for box, nodes in zip(system.box, system.grid.shape, strict=True)
            ]
            return TextbookHierarchy(stencil, self.cycle, pre, post, smoother, self.levels, sides)
        if not stencil.constant:
            raise Skip("rediscretised coarse grids are for constant coefficients on a Dirichlet rectangle")
        if not can_halve(stencil):
            raise Skip("rediscretised coarse grids need M and N to be even, and at least 4")
        return RediscretisedHierarchy(stencil, self.cycle, pre, post, smoother, self.levels)

    def two_grid_cycle(self, system: "System", omega: float) -> "TwoGridCycle":
        """Return the parts of the cycle on a system's two finest grids, or raise `NoFourierAnalysis`."""
        from kernels.fourier.symbols import InteriorOperator

        stencil = system.stencil
        return self.cycle_on(InteriorOperator.of(stencil), stencil.constant, omega)

    def cycle_on(self, operator: "InteriorOperator", is_constant: bool, omega: float) -> "TwoGridCycle":
        """Do the same for a stencil's inner equation. `is_constant` is that stencil's `constant`."""
        from kernels.fourier import cycles
        from kernels.fourier.symbols import NoFourierAnalysis

        if not self.is_textbook(is_constant):
            if is_constant and self.smoother != "line":
                return cycles.geometric_cycle(operator, *self._sweeps())
            if self.smoother == "line" and operator.is_symmetric:
                return cycles.line_cycle(operator, *self._sweeps(by_lines=True))
            raise NoFourierAnalysis(
                "here the method picks its interpolation and its sweeps from the operator; name a point smoother, or "
                "give levels=2"
            )

        is_galerkin = self.coarse != "rediscretised"
        if not is_galerkin and not is_constant:
            raise NoFourierAnalysis("rediscretised coarse grids are only for a Dirichlet rectangle, on five points")
        if isinstance(self.smoother, Component):
            sweep = cycles.smoother_symbol(operator, users_smoother(self.smoother, omega, self.weight))
        else:
            sweep = cycles.named_symbol(operator, self._textbook_name, self.weight)
        return cycles.textbook_cycle(operator, sweep, *self._sweeps(), is_galerkin)

    def predicted_factor(self, system: "System", omega: float) -> float:
        """Return the two-grid factor, or NaN if Fourier analysis does not apply.

        It is also withheld where walls, a wind, a negative c or a tiny grid would decide the factor.
        """
        from kernels.lowest_mode import has_negative_row_sum

        stencil = system.stencil
        picks_from_operator = self.smoother == "auto" and not stencil.constant and not self.is_textbook(False)
        if picks_from_operator or stencil.convective or system.problem.domain.walls:
            return math.nan
        if min(stencil.shape) < _FEWEST_NODES_FOR_PREDICTION or has_negative_row_sum(stencil):
            return math.nan
        return remember(_two_grid_factor, stencil, self, None if math.isnan(omega) else omega)


def _two_grid_factor(stencil: "Stencil", choice: CycleChoice, omega: float | None) -> float:
    from kernels.fourier.factors import two_grid_factor
    from kernels.fourier.symbols import InteriorOperator, NoFourierAnalysis

    try:
        operator = InteriorOperator.of(stencil)
        if not isinstance(choice.smoother, Component):
            return _factor_of_named(choice, operator, stencil.constant)
    except NoFourierAnalysis:
        return math.nan
    try:
        return two_grid_factor(choice.cycle_on(operator, stencil.constant, math.nan if omega is None else omega))
    except Exception:  # A user's smoother may fail on the model grid, which says nothing against the task's result.
        return math.nan


@functools.lru_cache(maxsize=256)
def _factor_of_named(choice: CycleChoice, operator: "InteriorOperator", is_constant: bool) -> float:
    """An analysis takes milliseconds, and many systems share an operator. A user's function may change, though."""
    from kernels.fourier.factors import two_grid_factor

    return two_grid_factor(choice.cycle_on(operator, is_constant, math.nan))
