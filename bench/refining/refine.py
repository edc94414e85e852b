"""`bench.refine`: climb a ladder of grids, and say what it has shown.

`import bench` loads this module, so what needs Numba or SciPy is imported on first use.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bench import machine
from bench.errors import GridTooCoarse, InputError, share, whole
from bench.extrapolation import FEWEST_GRIDS, Limit
from bench.problems.catalogue import PROBLEMS
from bench.problems.combinations import is_gradable
from bench.problems.graded.request import graded
from bench.problems.problem import Problem
from bench.refining.answer import Answer
from bench.refining.progress import Standing, State, Step, resolved_steps, standing
from bench.status import Status
from bench.text import percent

if TYPE_CHECKING:
    from bench.problems.graded.singularity import Singularity
    from bench.solving.result import Result

MAX_NODES = 4_000_000
FEWEST_NODES = 300
"""A smaller `max_nodes` would not hold even the first grid of a uniform ladder."""
_BYTES_PER_NODE = 1200
"""An estimate of the memory that a large grid takes, with the one before it."""
_ROUNDING_SAFETY = 4
"""A quantity is zero if no grid has given more than this many times what rounding can do to it on the finest."""


def refine(
    problem: Problem | str | Callable[[], Problem], accuracy: float | str = 0.001, max_nodes: int = MAX_NODES
) -> Answer:
    """Solve on ever finer grids, until every quantity is known to a relative `accuracy`, such as 0.001 or "0.1%".

    The grids are graded if the domain allows, and have at most `max_nodes` nodes. A problem without quantities gets
    one: `rms`, the root mean square of u. Bad input raises `InputError`. See docs/graded.md.
    """
    stated: Problem = PROBLEMS.resolve(problem)
    accuracy = share("accuracy", accuracy)
    max_nodes = whole("max_nodes", max_nodes, FEWEST_NODES)
    if not stated.quantities:
        stated = replace(stated, quantities={"rms": _root_mean_square})
    if stated.grading is None and is_gradable(stated.domain):
        stated = graded(stated)
    return _Refinement(stated, accuracy, max_nodes).run()


def _root_mean_square(result: "Result") -> float:
    return math.sqrt(result.integral(result.values**2) / result.area)


class _Refinement:
    """One call of `refine`."""

    def __init__(self, problem: Problem, accuracy: float, max_nodes: int) -> None:
        from bench.problems.ladders import ladder

        self._problem = problem
        self._accuracy = accuracy
        self._max_nodes = max_nodes
        self._fitting_nodes = min(max_nodes, machine.memory() // _BYTES_PER_NODE)
        self._grids = ladder(problem, self._fitting_nodes)
        self._singularity: Singularity | None = None
        self._lasting_miss = ""
        self._has_traced_jumps = False
        if problem.grading is not None:
            from bench.problems.graded.layout import layout_of
            from bench.problems.graded.unresolved import lasting_misses

            layout = layout_of(problem)
            self._singularity = layout.singularity
            self._lasting_miss = next(lasting_misses(layout), "")
            self._has_traced_jumps = any(not trace.lines.is_empty for trace in layout.zones.traces)
        self._steps: list[Step] = []
        self._last_miss = ""
        """A clause on what the finest of the unresolved grids has missed."""

    def run(self) -> Answer:
        from bench.refining.steps import best_readings, solve_exactly

        finest = None
        failure = ""
        standings: dict[str, Standing] = {}
        for M, N in self._grids:
            try:
                result = solve_exactly(self._problem, M, N)
            except GridTooCoarse:
                continue
            is_resolved = not result._system.misses_a_feature and result.unresolved == result._system.unresolved
            if result.status != Status.CONVERGED and is_resolved:
                # A finer grid would fail too. One that misses a feature may have failed for just that reason.
                failure = f"on {M} × {N} intervals, {result.message}"
                finest = finest or result
                break
            finest = result
            if not is_resolved:
                clauses = f"{result._system.note}; {result.message}".split("; ")
                missed = next(clause for clause in clauses if "unresolved" in clause)
                self._last_miss = f" (on {M} × {N}, {missed})"
            self._steps.append(
                Step(M, N, best_readings(result), is_resolved, bool(result.off_grid), result.corner_offset)
            )
            standings = self._standings(result)
            if all(each.state != State.OPEN for each in standings.values()):
                break
        if finest is None:
            raise InputError(
                f'problem "{self._problem.name}": no grid of up to {self._fitting_nodes:,} nodes has a node in the '
                "region; raise max_nodes, or fit the box more closely to the region"
            )
        standings = standings or dict.fromkeys(finest.quantities, Standing(Limit(math.nan, math.inf), State.OPEN))

        reached = all(each.state == State.REACHED for each in standings.values())
        reasons = list(dict.fromkeys(self._reasons(standings, failure)))
        remarks = [clause for clause in finest.message.split("; ") if clause and clause not in "; ".join(reasons)]
        return Answer(
            value={name: each.limit.estimate for name, each in standings.items()},
            uncertainty={name: each.limit.uncertainty for name, each in standings.items()},
            reached=reached,
            message="; ".join([*reasons, *remarks]),
            result=finest,
            steps=self._steps,
        )

    def _standings(self, result: "Result") -> dict[str, Standing]:
        from bench.refining.steps import rounding_noise

        singularity = self._singularity
        hidden_error = singularity.hidden_error if singularity else 0.0
        standings = {
            name: standing(self._steps, name, self._accuracy, singularity is not None, hidden_error)
            for name in result.quantities
        }
        # A quantity that is zero shows no trend, and its range holds zero. Only then is its rounding worth measuring.
        steps = resolved_steps(self._steps)
        doubtful = [name for name, (limit, _) in standings.items() if not abs(limit.estimate) > limit.uncertainty]
        if doubtful and len(steps) > FEWEST_GRIDS:
            noise = rounding_noise(result)
            for name in doubtful:
                largest = float(np.abs([step.values[name] for step in steps[-FEWEST_GRIDS - 1 :]]).max())
                if largest <= _ROUNDING_SAFETY * noise[name] and not standings[name].limit.steady_growth > FEWEST_GRIDS:
                    standings[name] = Standing(Limit(0.0, max(largest, noise[name])), State.REACHED)
        return standings

    def _reasons(self, standings: dict[str, Standing], failure: str) -> Iterator[str]:
        """Yield why each quantity that has not reached the accuracy has not, and what to do."""
        for name, (limit, state) in standings.items():
            if state == State.NO_LIMIT:
                yield self._no_limit(name)
            elif state == State.ZERO:
                yield f"{name} tends to zero, which has no relative accuracy, so ask for something else"
            elif state == State.UNDEFINED:
                yield (
                    f"{name} is {limit.estimate} on every grid (fields are NaN outside the region: keep points inside, "
                    "and reduce with np.nanmax and the like)"
                )
            elif state == State.TOO_SINGULAR:
                assert self._singularity is not None
                yield self._singularity.sentence
            elif state == State.OPEN:
                yield failure or self._lasting_miss or self._out_of_nodes(name, limit)

    def _no_limit(self, name: str) -> str:
        growth = "it moves one way by steps that do not shrink as the grid is refined"
        if self._singularity is None:
            return (
                f"{name} has no limit that these grids can show, since {growth}, as it may where the data are "
                "singular, or in a thin layer or a strong wind that needs far finer grids"
            )
        return (
            f"{name} has no limit, since {growth}, as it may where the gradient is infinite, such as at "
            f"{self._singularity.place}, so round that corner or step off, or ask for a mean or a value some way from "
            "it (if it is read near that point, and not on it, name its place in the `toward` of bench.graded)"
        )

    def _out_of_nodes(self, name: str, limit: Limit) -> str:
        if self._fitting_nodes < self._max_nodes:
            remedy = "a finer one would not fit in the memory"
        else:
            remedy = f"a finer one would exceed max_nodes = {self._max_nodes:,}"
        finest = f"{self._steps[-1].M} × {self._steps[-1].N} intervals"
        if len(resolved_steps(self._steps)) < FEWEST_GRIDS:
            simpler = "solve a smaller part or a simpler shape"
            if self._has_traced_jumps:
                simpler = "give the parts of a function that jumps as shapes"
            return (
                f"fewer than three of the grids up to {finest} resolve the problem, and {remedy}, so allow more, or "
                f"{simpler}{self._last_miss}"
            )
        if not limit.uncertainty < abs(limit.estimate):
            return f"{name} has not settled on {finest}, and {remedy}, so allow more"
        known = percent(limit.uncertainty / abs(limit.estimate))
        return f"{name} is known to {known} on {finest}, and {remedy}, so allow more or ask for less"
