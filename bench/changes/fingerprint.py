"""The fingerprint of a problem or a method: a digest for each of its own parts, so that a change can be named.

A fingerprint is a definition without the external dependencies, which `definitions` adds.
"""

from contextlib import suppress

from bench.changes.digests import Digester
from bench.changes.parts import EDITION, Parts
from bench.errors import InputError
from bench.methods.base import Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.schema import BUILT_IN

_PROBLEM_ATTRIBUTES = ("domain", "source", "k", "c", "exact", "start", "probes", "velocity")
"""Every problem has a part for each of these attributes, even where that is None."""


def problem_parts(problem: Problem) -> dict[str, object]:
    """Return the values that define a problem, by the names under which a store holds their digests."""
    parts = {name: getattr(problem, name) for name in _PROBLEM_ATTRIBUTES}
    if problem.wind is not None:
        parts["wind"] = problem.wind
    if problem.grading is not None:
        parts["grading"] = problem.grading
    for side, condition in problem.sides.items():
        parts[f"boundary {side}"] = condition
    for name, function in problem.quantities.items():
        parts[f"quantity {name}"] = function
    return parts


def digests_of_parts(problem: Problem, digester: Digester) -> Parts:
    """Return the digest of each of a problem's own parts, whether or not the problem is a built-in."""
    return {name: digester.digest(value) for name, value in problem_parts(problem).items()}


def fingerprint(item: Problem | Method, digester: Digester | None = None) -> Parts:
    """Return the edition and the digests of an item's own parts, or `BUILT_IN` for a built-in.

    Pass a `digester` to choose the edition, or to learn from its attributes afterwards what the item reaches.
    """
    digester = digester or Digester()
    if isinstance(item, Method):
        if item.component is not None:  # The built-in's other options are in the label.
            return {EDITION: digester.edition, item.component.role: digester.digest(item.component.function)}
        if item.function is None:
            return dict(BUILT_IN)
        return {EDITION: digester.edition, "code": digester.digest((item.function, item.takes_omega))}

    digests = digests_of_parts(item, digester)
    # The name alone does not make a problem a built-in: the user may have altered one, or reused its name.
    with suppress(InputError):  # No built-in has this label.
        built_in = PROBLEMS.resolve(item.name)
        fresh_digester = type(digester)()
        if digests == digests_of_parts(built_in, fresh_digester):
            return dict(BUILT_IN)
    return {EDITION: digester.edition, **digests}
