"""Warn of problems or methods that differ only in name, as functions made in a loop do."""

import ast
import linecache
import types
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from bench.changes.bytecode import loaded
from bench.changes.digests import Digester
from bench.changes.fingerprint import fingerprint
from bench.schema import BUILT_IN

_REMEDY = "a function made in a loop sees the loop's last value, so bind it (lambda x, y, c=c: ...) or use bench.sweep"
_LOOPS = (ast.For, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class StudyWarning(UserWarning):
    """A study runs, but probably does not say what was meant."""


def _loop_variables(code: types.CodeType) -> set[str]:
    """Return the names that the loops around a function assign."""
    names = set()
    with suppress(SyntaxError, ValueError, RecursionError):
        for loop in ast.walk(ast.parse("".join(linecache.getlines(code.co_filename)))):
            if isinstance(loop, _LOOPS) and loop.lineno <= code.co_firstlineno <= (loop.end_lineno or 0):
                names |= {n.id for n in ast.walk(loop) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return names


def _shared_variable(first: types.FunctionType, second: types.FunctionType) -> str | None:
    """Return a loop's variable that two functions made by one line both read from one place."""
    cells = zip(first.__code__.co_freevars, first.__closure__ or (), second.__closure__ or (), strict=True)
    shared = {chain[0] for chain in loaded(first)} - {name for name, a, b in cells if a is not b}
    return min(shared & _loop_variables(first.__code__), default=None)


def _named(kind: str, labels: list[str]) -> str:
    shown = [f'"{label}"' for label in labels[:4]] + [f"{len(labels) - 4} more"] * (len(labels) > 4)
    return f"the {kind}s {', '.join(shown[:-1])} and {shown[-1]}"


def duplicate_warnings(kind: str, items: dict[str, Any]) -> Iterator[str]:
    alike: dict[str, list[str]] = defaultdict(list)
    made: dict[tuple[str, types.CodeType], dict[types.FunctionType, str]] = defaultdict(dict)
    for label, item in items.items() if len(items) > 1 else ():
        if (digests := fingerprint(item, walk := Digester())) != BUILT_IN:
            alike[repr(digests)].append(label)
            for function in walk.functions:
                made[function.__code__.co_filename, function.__code__].setdefault(function, label)
    twins = [labels for labels in alike.values() if len(labels) > 1]
    for labels in twins:
        yield f"{_named(kind, labels)} are the same {kind} under different names; {_REMEDY}"
    for (_, code), functions in made.items() if not twins else ():
        labels = list(dict.fromkeys(functions.values()))
        if len(labels) > 1 and (name := _shared_variable(*list(functions)[:2])):
            yield f"{_named(kind, labels)} all read the same value of {name} in line {code.co_firstlineno}; {_REMEDY}"
