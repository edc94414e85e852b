"""A digest follows the meaning of code, and not its layout, under each version of Python."""

import ast
import fractions
import functools
import itertools
import math
import statistics
import sys
import types
from pathlib import Path

import pytest

from bench import Study
from bench.changes import bytecode, canonical_code, content_digests
from bench.changes.definitions import Definitions
from bench.changes.digests import Digester
from bench.changes.digests_format_2 import Format2Digester, RepeatedFormat2Digester


def digest(source):
    names = {"__name__": "__study__"}
    exec(compile(source, "study.py", "exec"), names)
    return Digester().digest(names["f"])


def one_node_a_line(source):
    """Return the syntax tree that wrapping the source at every possible place would give."""
    lines = itertools.count(1)

    def spread(node):
        first = next(lines)
        for child in ast.iter_child_nodes(node):
            spread(child)
        if hasattr(node, "lineno"):
            node.lineno, node.end_lineno = first, next(lines)
            node.col_offset = node.end_col_offset = 0
        return node

    return spread(ast.parse(source))


LAYOUTS = {
    "call": ("def f(a, b):\n    return max(a, b)", "max(a, b)", "max(a,\n        b)"),
    "statements": ("def f(a):\n    b = a; return b", "; ", "\n    "),
    "swap": ("def f(a, b):\n    a, b = b + 1, a\n    return a - b", "a, b = ", "(a,\n     b) = "),
    "logic": ("def f(a, b, c):\n    return (a and b) or c", "(a and b) or c", "((a and\n b)\n or c)"),
    "choice": ("def f(a, b):\n    return (a if b else 0 if a else 1)", " else ", "\n else "),
    "comprehension": ("def f(a):\n    b = [x * x for x in a if x]\n    return b", " for x in a ", "\n for x in a\n"),
    "class lower down": ("def f():\n    class C:\n        k = 1\n    return C", "def f", "# Words.\n\ndef f"),
    "class docstring": ("def f():\n    class C:\n        k = 1\n    return C", "C:\n", "C:\n        'Words.'\n"),
}


@pytest.mark.parametrize(("source", "old", "new"), LAYOUTS.values(), ids=LAYOUTS)
def test_layout_is_no_change(source, old, new):
    assert old in source
    assert digest(source) == digest(source.replace(old, new))


@pytest.mark.parametrize(
    "module", [fractions, statistics, bytecode, canonical_code], ids=lambda module: module.__name__
)
def test_wrapping_every_line_of_real_code_changes_no_function(module):
    def listings(source):
        _, *functions = bytecode.nested(compile(source, "module.py", "exec"))
        rows = (row for code in functions for row in canonical_code.canonical_listing(code))
        return [[item for item in row if not isinstance(item, types.CodeType)] for row in rows]

    source = Path(module.__file__).read_text(encoding="utf-8")
    assert listings(source) == listings(one_node_a_line(source))


CLOSURE = "def make(k):\n    def f():\n{}\n    return f\nf = make(4)"
EDITS = {
    "closure in a class body": (CLOSURE.format("        class C:\n            v = k\n        return C.v"), "4", "5"),
    "closure in nested classes": (
        CLOSURE.format("        class C:\n            class D:\n                v = [k.real]\n        return C"),
        "4",
        "5",
    ),
    "closure in a comprehension": (CLOSURE.format("        return [k for _ in 'ab']"), "4", "5"),
    "global in a class body": ("K = 4\ndef f():\n    class C:\n        v = K\n    return C", "4", "5"),
    "fused loads": ("def f(a, b):\n    return a - b", "a - b", "b - a"),
    "fused stores": ("def f(c):\n    a, b = c\n    return a", "a, b =", "b, a ="),
    "swapped stores": ("def f(c):\n    a, b = c + 1, c\n    return a", "a, b =", "b, a ="),
    "last store wins": ("def f(c):\n    a, a, b = c\n    return a", "a, a, b", "a, b, b"),
    "negation": ("def f(a):\n    if a:\n        return 1\n    return 2", "if a", "if not a"),
    "none": ("def f(a):\n    if a is None:\n        return 1\n    return 2", "is None", "is not None"),
    "grouping": ("def f(a, b, c):\n    return (a and b) or c", "(a and b) or c", "a and (b or c)"),
    "break": ("def f(a):\n    while a():\n        if a():\n            break\n        a(1)", "break", "continue"),
    "indentation": ("def f(a):\n    for x in a:\n        x()\n        a()", "        a()", "    a()"),
    "equal constants": ("def f(a):\n    if a:\n        return 0.0\n    return 0.0 ", "0.0 ", "-0.0"),
    "handler": ("def f(a):\n    try:\n        return a()\n    except KeyError:\n        return 4", "4", "5"),
    "endless loop": ("def f(a):\n    a(4)\n    while True:\n        pass", "4", "5"),
    "huge integer": ("K = 4 ** 9000\ndef f():\n    return K", "4", "5"),
    "deep tuple": ("K = 4\nfor _ in range(3000):\n    K = (K,)\ndef f():\n    return K", "4", "5"),
}


@pytest.mark.parametrize(("source", "old", "new"), EDITS.values(), ids=EDITS)
def test_an_edit_is_a_change(source, old, new):
    assert digest(source) == digest(source) != digest(source.replace(old, new))


@pytest.mark.parametrize("edit", [("return 2", "return 3"), ("scale = 5", "scale = 6"), ("own = 7", "own = 8")])
@pytest.mark.parametrize(
    ("bases", "instance"),
    [
        ("str, enum.Enum", "K.member"),
        ("enum.IntEnum", "K.member"),
        ("int", "K(1)"),
        ("float", "K(1)"),
        ("str", "K('a')"),
        ("np.ndarray", "np.ones(3).view(K)"),
    ],
)
def test_what_a_subclass_adds_to_a_plain_value_counts(bases, instance, edit):
    source = (
        f"import enum, numpy as np\nclass K({bases}):\n    member = '1'\n    def heat(self): return 2\n"
        f"K.scale = 5\nk = {instance}\nk.own = 7\ndef f(): return k"
    )
    assert digest(source) == digest(source) != digest(source.replace(*edit))


LONG = {
    "sum": lambda count: " + ".join(["x"] * count),
    "calls": lambda count: "x" + ".conjugate()" * (count // 2),
    "choices": lambda count: "x if x else " * (count // 10) + "x",
}


@pytest.mark.parametrize("terms", [400, 2000])
@pytest.mark.parametrize("expression", LONG.values(), ids=LONG)
def test_a_long_expression_is_digested_without_its_comments(expression, terms):
    source = f"def f(x):\n    return 4 * {expression(terms)}\n"
    limit = sys.getrecursionlimit()
    for digested in (digest, lambda text: content_digests.code_digest(text.encode())):
        assert digested(source) == digested(f"# Words.\n{source}") != digested(source.replace("4", "5"))
    assert sys.getrecursionlimit() == limit


def test_a_partial_has_one_digest_and_matches_both_of_format_2():
    function = functools.partial(math.hypot, 3.0)
    first = Digester().digest(function)
    assert vars(function) == {} and Digester().digest(function) == first
    assert [digester().digest(function) for digester in (Format2Digester, RepeatedFormat2Digester)] == [
        "40d60af3db6c004d",
        "96c8fad141491151",
    ]
    assert Definitions(Study(["aerofoil", "pipe"], "direct", 8)).own == []


def test_an_object_without_attributes_or_arguments_is_digested():
    source = "import collections\nqueue = collections.deque([1])\ndef f(): return queue"
    assert digest(source) == digest(source) != digest(source.replace("[1]", "[2]"))
