"""The options that a study and a single solve share, and the check that a task fits in memory.

docs/studies.md#options describes the options for users. The harness obeys them, except for `exclusive` and `keep`,
which concern the cluster and the store.
"""

from dataclasses import dataclass
from functools import partial

from bench.errors import InputError, choose, flag, real, whole
from bench.methods.base import Method
from bench.registry import Check, one_of
from bench.solving.criteria import CRITERIA

KEEPABLE = ("history", "solution")
"""What a store can keep of each task, besides its numbers."""

_GRADED_NODE_BYTES = 900
"""What a graded grid adds to that of a uniform one, for its elements and its algebraic multigrid."""
_NODE_BYTES = 100
"""The memory for each node that the discretised problem and its measurement take, beside the method's own."""

_LIMIT_IF_FEW_ITERATIONS = 10**4
"""The default iteration limit of a method whose count does not grow with the grid, such as multigrid."""
_LEAST_LIMIT = 10**6
_LIMIT_PER_SQUARED_INTERVALS = 50
"""Any other method's limit is this multiple of max(M, N)², as Jacobi's count grows so, but at least `_LEAST_LIMIT`."""


@dataclass(frozen=True)
class Options:
    """How each task is run. Build one from a user's input with `checked`."""

    criterion: str = "residual"
    """The stopping criterion: a key of `CRITERIA`."""
    max_iterations: int | None = None
    """None leaves the limit to `iteration_limit`."""
    timeout: float | None = None
    """The seconds that one run may take."""
    repeats: int = 1
    """The number of timed runs, whose median time is reported."""
    threads: int = 1
    """The most threads that a task may use."""
    exclusive: bool = False
    """Whether each machine runs only one of the study's tasks at a time."""
    keep: tuple[str, ...] = ()
    """The items of `KEEPABLE` to store, in alphabetical order."""

    @classmethod
    def checked(cls, **given: object) -> "Options":
        """Return the options that a user gave, or raise `InputError`. One that is None takes its default."""
        named = {choose("option", name, _CHECKS): value for name, value in given.items()}
        values = {name: _CHECKS[name](name, value) for name, value in named.items() if value is not None}
        return cls(**values)  # type: ignore[arg-type]  # Each check returns the type of its field.

    def iteration_limit(self, method: Method, M: int, N: int) -> int:
        """Return the most iterations that a solve on M × N intervals may take."""
        if self.max_iterations:
            return self.max_iterations
        if method.needs_few_iterations:
            return _LIMIT_IF_FEW_ITERATIONS
        return max(_LEAST_LIMIT, _LIMIT_PER_SQUARED_INTERVALS * max(M, N) ** 2)


def _check_keep(name: str, value: object) -> tuple[str, ...]:
    """Accept one item of `KEEPABLE`, or a collection of them."""
    items = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return tuple(sorted({choose(f"{name} item", item, KEEPABLE) for item in items}))


_CHECKS: dict[str, Check] = {
    "criterion": one_of(*CRITERIA),
    "max_iterations": partial(whole, least=1),
    "timeout": partial(real, above=0),
    "repeats": partial(whole, least=1),
    "threads": partial(whole, least=1),
    "exclusive": flag,
    "keep": _check_keep,
}
"""For each option, the function that takes its name and a user's value, and returns the value in standard form."""


def memory_needed(method: Method, M: int, N: int, is_graded: bool = False) -> int:
    """Estimate the bytes that a task on M × N intervals needs."""
    return (M + 1) * (N + 1) * (_NODE_BYTES + method.memory + _GRADED_NODE_BYTES * is_graded)


def check_memory(method: Method, M: int, N: int, available: int, is_graded: bool = False) -> None:
    """Refuse a task that would need more than `available` bytes."""
    needed = memory_needed(method, M, N, is_graded)
    if needed > available:
        raise InputError(
            f"the grid M = {M}, N = {N} is too large: {method.name} needs about {needed / 1e9:,.1f} GB of memory "
            f"for it, and there is {available / 1e9:,.1f} GB; use a smaller grid"
        )
