"""The line hierarchy for a polar grid that includes its axis.

Row 0 of such a stencil is the pole: one unknown, coupled to every node of row 1. The other rows are rings round it.
The levels of `LineHierarchy` cannot hold that equation, so they hold only the rings, and take the pole's value as a
Dirichlet condition.

Fixing the pole leaves out just one mode: the *response*, which is one at the pole and solves the homogeneous equations
on the rings. It is computed at set-up. After each cycle, the multiple of it that minimises the error's energy is added
to the iterate.
"""

from dataclasses import replace

import numpy as np

from kernels.multigrid.lines.hierarchy import LineHierarchy
from kernels.neighbours import WEST
from kernels.stencil import Stencil

_RESPONSE_CYCLES = 4
"""The cycles spent on the response. It is only a search direction, so it need not be exact."""


class PolarHierarchy(LineHierarchy):
    """The fields that it takes and gives are (m, n), with the pole as row 0. Its base class's are (m - 1, n)."""

    def __init__(self, stencil: Stencil, cycle_type: str, pre: int, post: int, threads: int) -> None:
        whole = stencil.expanded()
        self._whole = whole

        # The first ring's couplings to the pole move to the rings' right-hand side.
        couplings = whole.couplings[:, 1:].copy()
        self._couplings_to_pole = couplings[WEST, 0].copy()
        couplings[WEST, 0] = 0
        self._rings_rhs = np.zeros_like(whole.rhs[1:])
        rings = Stencil(couplings, whole.diagonal[1:], self._rings_rhs, whole.periodic, jumps=whole.jumps)
        super().__init__(rings, cycle_type, pre, post, threads)

        self._pole_value = 0.0
        self._residual = np.empty(whole.shape)
        self._response: np.ndarray | None = None
        # A singular system needs no response: fixing the pole only picks one of its solutions.
        if not whole.singular:
            self._find_response()

    def _find_response(self) -> None:
        """Solve the rings with a one at the pole and no other data. Keep the result v, and its energy vᵀAv."""
        zero_rhs = np.zeros(self._whole.shape)
        self.load(zero_rhs, None)
        self._pole_value = 1.0
        self._rings_rhs[0] = self._couplings_to_pole
        for _ in range(_RESPONSE_CYCLES):
            self.cycle()
        response = self.solution()
        self._whole.residual(response, self._residual, zero_rhs)
        self._response_energy = -self._whole.dot(response, self._residual, weighted=True)
        self._response = response

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> None:
        self._whole = replace(self._whole, rhs=rhs)
        self._pole_value = 0.0 if start is None else start[0, 0]
        self._rings_rhs[:] = rhs[1:]
        self._rings_rhs[0] += self._couplings_to_pole * self._pole_value
        super().load(self._rings_rhs, None if start is None else start[1:])

    def solution(self) -> np.ndarray:
        pole_row = np.full(self._whole.shape[1], self._pole_value)
        return np.vstack([pole_row, super().solution()])

    def resume(self, extra_state: np.ndarray) -> None:
        """Do nothing. No cycle here makes the next one's first leg, so the loaded iterate is all the state there is."""

    def cycle(self, level: int = 0, cycle_type: str | None = None, measure: bool = False) -> float:
        """Cycle on the rings. On the finest level, then correct along the response, and measure the whole residual."""
        super().cycle(level, cycle_type)
        if level > 0:
            return 0.0
        whole = self._whole
        u = self.solution()
        if self._response is not None:
            whole.residual(u, self._residual, threads=self.threads)
            amplitude = whole.dot(self._response, self._residual, weighted=True) / self._response_energy
            u += self._response * amplitude
            self.load(whole.rhs, u)
        return whole.residual(u, threads=self.threads) if measure else 0.0
