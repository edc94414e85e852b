"""The two base classes of multigrid.

`Hierarchy` is what the rest of the code sees: something that holds an iterate, and improves it a step at a time.
`Cycles` is the order in which a V, W or F cycle, or a full-multigrid pass, visits the levels. A class may be both, as
the line and textbook hierarchies are. The geometric and black-box hierarchies keep their `Cycles` in a second object.

Fields are (m, n), on the stencil's box. As in `Stencil`, the equations Au = f are divided by their diagonal D, so a
right-hand side is D⁻¹f, and the residual norm is ‖D⁻¹(f - Au)‖₂.
"""

from abc import ABC, abstractmethod

import numpy as np


class Hierarchy(ABC):
    """The grids of one operator, with an iterate. Call `load`, then `iterate` repeatedly, then `solution`.

    Every hierarchy is also a `kernels.krylov.Preconditioner`.
    """

    threads = 1
    """How many threads it runs on."""
    exact_norm = True
    """Whether `iterate` returns the true residual norm. If not, that must be computed before a solve may stop."""
    needs_cg = False
    """Whether it should run under CG, as plain cycles may leave slow modes, or lose digits, on a hard operator."""
    makes_cg_steps = False
    """Whether `iterate` already makes the steps of CG, with one cycle as the preconditioner."""

    @abstractmethod
    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float | None:
        """Set the right-hand side and the iterate, which is zero if `start` is None.

        Neither array is ever changed, but either may be kept without a copy. Return the residual norm if loading has
        found it anyway, and otherwise None.
        """

    @abstractmethod
    def solution(self) -> np.ndarray:
        """Return the iterate, in an array that later steps leave as it is. The caller must not change it."""

    @abstractmethod
    def iterate(self, full: bool = False, measure: bool = True) -> float:
        """Make one step: a cycle, or with `full` a full-multigrid pass.

        With `measure`, return the new residual norm. Without it, the value returned means nothing.
        """

    def last_change(self) -> tuple[float, float] | None:
        """Return bounds on what the last step added to any node, or None if it would take the iterates to tell."""
        return None

    def extra_state(self) -> np.ndarray:
        """Return a flat array of all that the next step depends on, beside the iterate. Checkpoints hold it."""
        return np.zeros(0)

    def resume(self, extra_state: np.ndarray) -> None:  # noqa: B027 (most hierarchies keep nothing but the iterate)
        """Take back an `extra_state()`, so that the next step is as if the solve had not been interrupted.

        The iterate that was saved with it has just been loaded, and came from a step that was measured.
        """

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        """Return the result of one step from zero, as a preconditioner does. This replaces whatever was loaded."""
        self.load(rhs, None)
        self.iterate(full, measure=False)
        return self.solution()


class Cycles(ABC):
    """The recursion over the levels, from 0, the finest, to `coarsest`. A subclass supplies the work on each level.

    `cycle_type` is "V", "W" or "F"; "auto" starts as "V". `pre` and `post` are the smoothing sweeps before and after
    the coarse-grid correction. The work on one level on the way down, or on the way up, is called a *leg*.

    `measure` is only ever true on level 0. It asks for the residual norm to be returned; without it, the value
    returned means nothing.
    """

    coarsest: int

    def __init__(self, cycle_type: str, pre: int, post: int) -> None:
        self.cycle_type = "V" if cycle_type == "auto" else cycle_type
        self.pre = pre
        self.post = post

    @abstractmethod
    def descend(self, level: int, sweeps: int) -> None:
        """Smooth, and restrict the residual to be the next level's right-hand side. That level starts from zero."""

    @abstractmethod
    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        """Prolong the next level's iterate, add it to this level's as a correction, and smooth."""

    @abstractmethod
    def solve_coarsest(self, measure: bool) -> float:
        """Solve the coarsest level's equations exactly."""

    def revisits(self, level: int) -> bool:
        """Say whether W and F cycles visit this level twice for each visit to the level above.

        A hierarchy whose levels shrink by less than four times must skip some, or a cycle's work outgrows the nodes.
        """
        return True

    def full_cycles(self) -> int:
        """Return how many cycles a full-multigrid pass makes on each level."""
        return 2

    def cycle(self, level: int = 0, cycle_type: str | None = None, measure: bool = False) -> float:
        """Make one cycle from `level` down, of the given type or else of `self.cycle_type`."""
        cycle_type = cycle_type or self.cycle_type
        if level == self.coarsest:
            return self.solve_coarsest(measure)
        coarser = level + 1
        self.descend(level, self.pre)
        self.cycle(coarser, cycle_type)
        # The coarsest level is solved exactly, so a second visit there would add nothing.
        if cycle_type != "V" and coarser < self.coarsest and self.revisits(coarser):
            second_type = "V" if cycle_type == "F" else cycle_type
            self.cycle(coarser, second_type)
        return self.ascend(level, self.post, measure)

    def full_multigrid(self, level: int = 0, measure: bool = False) -> float:
        """Make one full-multigrid pass: each level takes the next coarser one's answer as a correction, and cycles."""
        if level < self.coarsest:
            self.descend(level, 0)
            self.full_multigrid(level + 1)
            self.ascend(level, 0, False)
            for _ in range(self.full_cycles() - 1):
                self.cycle(level)
        return self.cycle(level, measure=measure)

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        """Make one cycle, or with `full` one full-multigrid pass, from the finest level."""
        if full:
            return self.full_multigrid(measure=measure)
        return self.cycle(measure=measure)
