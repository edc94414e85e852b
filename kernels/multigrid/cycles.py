"""What a hierarchy of grids offers, and the order in which a cycle visits the grids."""

from abc import ABC, abstractmethod

import numpy as np


class Hierarchy(ABC):
    """Grids on which to improve an iterate."""

    threads = 1
    exact_norm = True
    needs_krylov = False
    """Whether plain cycles may leave slow modes, or lose digits, on a badly scaled operator."""
    has_krylov = False
    """Whether `iterate` already makes the steps of a Krylov method, with one cycle as the preconditioner."""

    @abstractmethod
    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float | None:
        """Set D⁻¹f and the iterate (None is zero), neither of which is changed. Return the residual norm, if known."""

    @abstractmethod
    def solution(self) -> np.ndarray:
        """Return the iterate, which later cycles leave as it is. The caller must not change it."""

    @abstractmethod
    def iterate(self, full: bool = False, measure: bool = True) -> float:
        """Make a cycle, or a full-multigrid pass. With `measure`, return the residual norm."""

    def memory(self) -> np.ndarray:
        """Return what the next cycle depends on, beside the iterate."""
        return np.zeros(0)

    def resume(self, memory: np.ndarray) -> None:  # noqa: B027 (most hierarchies keep nothing but the iterate)
        """Say that the loaded iterate came from a measured cycle, so that the next is as if unbroken."""

    def approximate(self, rhs: np.ndarray, full: bool = False) -> np.ndarray:
        """Return one cycle's answer from a zero start: the preconditioner."""
        self.load(rhs, None)
        self.iterate(full, measure=False)
        return self.solution()


class Cycles(ABC):
    """The recursion over grids 0 (finest) to `coarsest`."""

    coarsest: int

    def __init__(self, shape: str, pre: int, post: int) -> None:
        self.shape = "V" if shape == "auto" else shape
        self.pre, self.post = pre, post

    @abstractmethod
    def descend(self, level: int, sweeps: int) -> None:
        """Smooth, then pose the next grid's correction problem, with a zero iterate."""

    @abstractmethod
    def ascend(self, level: int, sweeps: int, measure: bool) -> float:
        """Add the next grid's correction and smooth. With `measure`, return the residual norm."""

    @abstractmethod
    def solve_coarsest(self, measure: bool) -> float:
        """Solve the coarsest grid exactly. With `measure`, return the residual norm."""

    def revisits(self, level: int) -> bool:
        """Say whether W and F cycles visit this grid twice. That must leave the work O(n)."""
        return True

    def full_cycles(self) -> int:
        """Return the cycles that a full-multigrid pass makes on each grid."""
        return 2

    def cycle(self, level: int = 0, shape: str | None = None, measure: bool = False) -> float:
        """Make one V, W or F cycle."""
        shape = shape or self.shape
        if level == self.coarsest:
            return self.solve_coarsest(measure)
        self.descend(level, self.pre)
        self.cycle(level + 1, shape)
        if shape != "V" and level + 1 < self.coarsest and self.revisits(level + 1):
            self.cycle(level + 1, "V" if shape == "F" else shape)
        return self.ascend(level, self.post, measure)

    def full(self, level: int = 0, measure: bool = False) -> float:
        """Make one full-multigrid pass: each grid starts from the next one's answer, and cycles."""
        if level < self.coarsest:
            self.descend(level, 0)
            self.full(level + 1)
            self.ascend(level, 0, False)
            for _ in range(self.full_cycles() - 1):
                self.cycle(level)
        return self.cycle(level, measure=measure)

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        return self.full(measure=measure) if full else self.cycle(measure=measure)
