"""Warn of problems or methods that differ only in name, as functions made in a loop do.

In `[lambda x, y: c for c in (1, 9)]`, both functions look `c` up when they are called, and so both return 9 (late
binding). A study of such problems runs without an error, and solves the same one twice. `Study` calls
`duplicate_warnings` when it is constructed.
"""

import ast
import linecache
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType

from bench.changes.bytecode import loaded_names
from bench.changes.digests import Digester
from bench.changes.fingerprint import fingerprint
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.schema import BUILT_IN

_REMEDY = "a function made in a loop sees the loop's last value, so bind it (lambda x, y, c=c: ...) or use bench.sweep"
_LOOPS = (ast.For, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_MOST_NAMED = 4
"""A warning names this many problems or methods, and counts the rest."""

_FunctionsByOrigin = dict[tuple[str, CodeType], dict[FunctionType, str]]
"""The functions that one `def` or `lambda` has made, each with the label of the first item that uses it.

The key is the file and the code, because code objects from different files may compare equal.
"""


class StudyWarning(UserWarning):
    """A study runs, but probably does not say what was meant."""


def duplicate_warnings(kind: str, items: Mapping[str, Problem | Method]) -> list[str]:
    """Return the warnings for a study's problems or for its methods, given by label. `kind` says which they are.

    Items with equal fingerprints are duplicates. If there are none, items that differ in something else may still
    share a loop's variable by mistake, which gives a warning too.
    """
    if len(items) <= 1:
        return []
    labels_by_fingerprint: dict[str, list[str]] = defaultdict(list)
    functions_by_origin: _FunctionsByOrigin = defaultdict(dict)
    for label, item in items.items():
        digester = Digester()
        digests = fingerprint(item, digester)
        if digests == BUILT_IN:
            continue
        # The options of a built-in that runs a user's function are no part of its fingerprint.
        host = item.component.host if isinstance(item, Method) and item.component else None
        labels_by_fingerprint[repr((digests, host))].append(label)
        for function in digester.functions:
            code = function.__code__
            functions_by_origin[code.co_filename, code].setdefault(function, label)

    duplicates = [labels for labels in labels_by_fingerprint.values() if len(labels) > 1]
    if duplicates:
        return [
            f"{_name_some(kind, labels)} are the same {kind} under different names; {_REMEDY}" for labels in duplicates
        ]
    return list(_late_binding_warnings(kind, functions_by_origin))


def _late_binding_warnings(kind: str, functions_by_origin: _FunctionsByOrigin) -> Iterator[str]:
    """Yield a warning for each `def` or `lambda` whose functions serve several items, and share a loop's variable."""
    for (_, code), label_by_function in functions_by_origin.items():
        labels = list(dict.fromkeys(label_by_function.values()))
        if len(labels) <= 1:
            continue
        first, second, *_ = label_by_function
        variable = _shared_loop_variable(first, second)
        if variable:
            line = code.co_firstlineno
            yield f"{_name_some(kind, labels)} all read the same value of {variable} in line {line}; {_REMEDY}"


def _shared_loop_variable(first: FunctionType, second: FunctionType) -> str | None:
    """Return a loop's variable that two functions with the same code share, as a global or as one closure cell."""
    shared = {chain[0] for chain in loaded_names(first)}
    cells = zip(first.__code__.co_freevars, first.__closure__ or (), second.__closure__ or (), strict=True)
    for name, first_cell, second_cell in cells:
        if first_cell is not second_cell:
            shared.discard(name)
    return min(shared & _loop_variables(first.__code__), default=None)


def _loop_variables(code: CodeType) -> set[str]:
    """Return all the names that are assigned anywhere in the loops round a function's definition."""
    names: set[str] = set()
    with suppress(SyntaxError, ValueError, RecursionError):
        source = "".join(linecache.getlines(code.co_filename))
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, _LOOPS) and node.lineno <= code.co_firstlineno <= (node.end_lineno or 0):
                names |= _assigned_names(node)
    return names


def _assigned_names(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def _name_some(kind: str, labels: list[str]) -> str:
    """Return a phrase for two labels or more, such as: the problems "a", "b" and "c"."""
    shown = [f'"{label}"' for label in labels[:_MOST_NAMED]]
    if len(labels) > _MOST_NAMED:
        shown.append(f"{len(labels) - _MOST_NAMED} more")
    return f"the {kind}s {', '.join(shown[:-1])} and {shown[-1]}"
