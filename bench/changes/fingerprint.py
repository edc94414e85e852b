"""What a problem or a method is: a digest for each of its parts, so that a change can be named."""

from contextlib import suppress
from typing import Any

from bench.changes.digests import Digester
from bench.errors import InputError
from bench.methods.base import Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.schema import BUILT_IN

EDITION = "digests"
"""The part of a definition that says how the others were digested."""


def parts(problem: Problem) -> dict[str, Any]:
    names = ("domain", "source", "k", "c", "exact", "start", "probes", "velocity")
    found = {name: getattr(problem, name) for name in names}
    found.update({} if problem.wind is None else {"wind": problem.wind})
    found.update({f"boundary {side}": condition for side, condition in problem.sides.items()})
    found.update({f"quantity {name}": function for name, function in problem.quantities.items()})
    return found


def digests_of_parts(problem: Problem, walk: Digester) -> dict[str, str]:
    return {name: walk.digest(part) for name, part in parts(problem).items()}


def fingerprint(item: Problem | Method, walk: Digester | None = None) -> dict[str, str]:
    """Return the digests by part. `walk` is left knowing what they reach."""
    walk = walk or Digester()
    if isinstance(item, Method):
        if item.function is None:
            return dict(BUILT_IN)
        return {EDITION: walk.edition, "code": walk.digest((item.function, item.takes_omega))}
    digests = digests_of_parts(item, walk)
    with suppress(InputError):
        if digests == digests_of_parts(PROBLEMS.resolve(item.name), type(walk)()):
            return dict(BUILT_IN)
    return {EDITION: walk.edition, **digests}
