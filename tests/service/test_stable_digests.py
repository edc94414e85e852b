"""A user's problem may hold parts of this package, and a tidy-up of those must not make its results look outdated.

The digests name such a part by its module and qualified name, with its defaults and its closure. If a test here
fails, put that name back. Add new entries to the file with `python -m tests.service.test_stable_digests`.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import shapely

import bench
import kernels
from bench.changes.digests import Digester
from bench.changes.digests_format_1 import format_1_fingerprint
from bench.changes.fingerprint import digests_of_parts
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS

RECORDED = Path(__file__).parent.parent / "answers" / "digests.json"
VARIANTS = ["pipe(shape=circle)", "random_medium(kind=two_phase)"]


def own_problems():
    """Yield problems that use every class with which users state one."""
    box = shapely.box(0.25, 0.25, 0.5, 0.75)
    yield bench.Problem(
        "walls",
        bench.Rectangle(bodies={"rod": box}),
        k=bench.Tensor(bench.Materials(1, [(box, 2)]), bench.Cells([[1, 2], [3, 4]])),
        source=bench.PointSources([(0.75, 0.5, 1)]),
        wind=(1, 2),
        boundary={
            "x": bench.Periodic(),
            "y_min": bench.Robin(2, 0, 1),
            "y_max": bench.Robin(1, 2),
            "rod": bench.Flux(1),
        },
    )
    split = bench.Split(bench.Dirichlet(1), 0.5, bench.Convective(2, 3))
    yield bench.Problem("ring", bench.Axisymmetric(), boundary={"r_max": split, "z": bench.Neumann(1)})
    yield bench.Problem(
        "sector", bench.Polar(theta=(0, 1)), boundary={"r": split.conditions[0], "theta": bench.Oblique(1)}
    )


def digests():
    found = {}
    altered = [replace(PROBLEMS.resolve(label), name=f"my {label}") for label in [*PROBLEMS.factories, *VARIANTS]]
    for problem in [*altered, *own_problems()]:
        editions = digests_of_parts(problem, Digester()), format_1_fingerprint(problem)
        found[problem.name] = " ".join(Digester().digest(edition) for edition in editions)
    # The user's own functions may name any of these.
    for module in (bench, bench.methods, bench.problems, kernels):
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = Digester().digest(getattr(module, name))
    return found


def test_digests_are_those_that_stores_hold():
    recorded, now = json.loads(RECORDED.read_text()), digests()
    if sys.version_info >= (3, 12):
        # Its quantities are made in a comprehension, which no longer appears in their qualified names.
        del recorded["my double_glazing"]
    assert {name: now[name] for name in recorded} == recorded


@pytest.mark.parametrize("registry", [PROBLEMS, METHODS])
def test_a_new_built_in_does_not_change_a_function_that_calls_another(registry, monkeypatch):
    def mine():
        return factory()

    factory = next(iter(registry.factories.values()))
    before = Digester().digest(mine)
    monkeypatch.setitem(registry.factories, "new", len)
    assert Digester().digest(mine) == before
    factory = list(registry.factories.values())[1]
    assert Digester().digest(mine) != before


if __name__ == "__main__":
    recorded = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    RECORDED.write_text(json.dumps(digests() | recorded, indent=0) + "\n")
