"""State a problem in a few words, for a reader who has not seen its code. `sketch` gives the picture to go with it."""

from typing import NamedTuple

from bench.problems.boundary import Condition
from bench.problems.data import Datum, is_zero
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.problem import PointSources, Problem

_MOST_NAMES = 6
"""The most walls, values or groups of sides that are listed one by one."""
_SYMBOLS = {"theta": "θ", "xi": "ξ", "eta": "η"}


class Description(NamedTuple):
    """A problem's three parts, each as a short text."""

    domain: str
    equation: str
    conditions: str


def _joined(texts: list[str], separator: str = ", ") -> str:
    if len(texts) > _MOST_NAMES:
        texts = [*texts[: _MOST_NAMES - 1], f"and {len(texts) - _MOST_NAMES + 1:,} more"]
    return separator.join(texts)


def condition_text(condition: Condition) -> str:
    """Write a condition much as a user does, such as "Dirichlet(0)". A function is written as "…"."""
    kind = type(condition).__name__
    if condition.is_split:
        first, *later = condition.stretches()
        changes = "".join(f", {stretch.low:g}, {condition_text(stretch.condition)}" for stretch in later)
        return f"{kind}({condition_text(first.condition)}{changes})"
    if not condition.data:
        return kind
    arguments = ["…" if callable(datum) else f"{datum:g}" for datum in condition.data.values()]
    return f"{kind}({', '.join(arguments)})"


def _datum_text(name: str, datum: Datum) -> str:
    if isinstance(datum, Materials) and not all(map(callable, datum.values)):
        values = dict.fromkeys("a function" if callable(value) else f"{value:g}" for value in datum.values)
        return f"{name} is by material ({_joined(list(values))})"
    if isinstance(datum, Cells):
        return f"{name} is given on {datum.values.size:,} cells"
    return f"{name} is a function" if callable(datum) else f"{name} = {datum:g}"


def _domain_text(problem: Problem) -> str:
    domain = problem.domain
    ranges = [
        f"{low:g} ≤ {_SYMBOLS.get(name, name)} ≤ {high:g}"
        for name, (low, high) in zip(domain.coordinates, domain.ranges, strict=True)
    ]
    text = f"{type(domain).__name__}, {', '.join(ranges)}"
    if domain.inside is not None:
        text += ", within a wall"
    if domain.bodies:
        text += f", round {_joined(list(domain.bodies))}"
    if problem.grading is not None:
        text += "; on graded grids"
    return text


def _equation_text(problem: Problem) -> str:
    """Write the equation with only the terms that it has, and then say what its letters stand for."""
    left = "∇·(k∇u)"
    meanings = []
    if isinstance(problem.k, Tensor):
        meanings += [_datum_text(f"k_{name}", getattr(problem.k, name)) for name in ("xx", "yy", "xy")]
    elif callable(problem.k) or problem.k != 1:
        meanings.append(_datum_text("k", problem.k))
    else:
        left = "∇²u"
    if problem.wind is not None:
        left += " − w·∇u"
        if any(map(callable, problem.wind)):
            meanings.append("w is a function")
        else:
            meanings.append("w = ({:g}, {:g})".format(*problem.wind))
    if not is_zero(problem.c):
        left += " − c·u"
        meanings.append(_datum_text("c", problem.c))

    right = "f"
    if isinstance(problem.source, PointSources):
        count = len(problem.source.points)
        meanings.append("f is a point source" if count == 1 else f"f is {count} point sources")
    elif callable(problem.source):
        meanings.append(_datum_text("f", problem.source))
    else:
        right = f"{problem.source + 0:g}"  # Adding zero turns -0 into 0.
    equation = f"{left} = {right}"
    return f"{equation}, where {', '.join(meanings)}" if meanings else equation


def _conditions_text(problem: Problem) -> str:
    """List the conditions, each after the sides and walls that have it."""
    names_by_condition: dict[str, list[str]] = {}
    for name, condition in problem.sides.items():
        if name not in problem.sides_in_wall:
            names_by_condition.setdefault(condition_text(condition), []).append(name)
    if len(names_by_condition) == 1:
        return f"{next(iter(names_by_condition))} all round"
    return _joined([f"{_joined(names)}: {text}" for text, names in names_by_condition.items()], "; ")


def describe(problem: Problem) -> Description:
    return Description(_domain_text(problem), _equation_text(problem), _conditions_text(problem))
