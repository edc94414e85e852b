"""The options that a study and a single solve share."""

from dataclasses import dataclass
from typing import Any

from bench.errors import InputError, choose, flag, real, whole
from bench.methods.base import Method
from bench.solving.criteria import CRITERIA

KEEPABLE = ("history", "solution")
_NODE_BYTES = 100  # the discretised problem and its measurement, beside the method's own share


@dataclass(frozen=True)
class Options:
    criterion: str = "residual"
    max_iterations: int | None = None
    timeout: float | None = None
    repeats: int = 1
    threads: int = 1
    exclusive: bool = False
    keep: tuple[str, ...] = ()

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        checks: dict[str, Any] = {
            "criterion": lambda name, value: choose(name, value, CRITERIA),
            "max_iterations": lambda name, value: whole(name, value, 1),
            "timeout": lambda name, value: real(name, value, above=0),
            "repeats": lambda name, value: whole(name, value, 1),
            "threads": lambda name, value: whole(name, value, 1),
            "exclusive": flag,
            "keep": _keep,
        }
        named = {choose("option", name, checks): value for name, value in given.items()}
        return cls(**{name: checks[name](name, value) for name, value in named.items() if value is not None})

    def iteration_limit(self, method: Method, M: int, N: int) -> int:
        """Return the most iterations that a solve may take."""
        return self.max_iterations or (10**4 if method.needs_few_iterations else max(10**6, 50 * max(M, N) ** 2))


def _keep(name: str, value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return tuple(sorted({choose(f"{name} item", item, KEEPABLE) for item in items}))


def memory_needed(method: Method, M: int, N: int) -> int:
    return (M + 1) * (N + 1) * (_NODE_BYTES + method.memory)


def check_memory(method: Method, M: int, N: int, available: int) -> None:
    needed = memory_needed(method, M, N)
    if needed > available:
        raise InputError(
            f"the grid M = {M}, N = {N} is too large: {method.name} needs about {needed / 1e9:,.1f} GB of memory "
            f"for it, and there is {available / 1e9:,.1f} GB; use a smaller grid"
        )
