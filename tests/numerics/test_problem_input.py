"""What users may write in a problem, and what they are told when it is wrong."""

import math

import numpy as np
import pytest
import shapely

import bench
from bench import Dirichlet, InputError, Neumann, Periodic, Polar, Problem, Rectangle, Robin, problems

BOW_TIE = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])


def solve(domain=None, **data):
    return bench.solve(Problem("mine", domain or Rectangle(), **{"boundary": Dirichlet(0), **data}), "direct", 8, 6)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"boundary": {"x": Dirichlet(0), "y_min": Neumann(0)}}, "no condition for y_max"),
        ({"boundary": {"x": Dirichlet(0), "y": Neumann(0), "top": Neumann(0)}}, 'unknown side "top"'),
        ({"boundary": {"x": Dirichlet(0), "y_min": Periodic(), "y_max": Neumann(0)}}, "only one of y_min and y_max"),
        ({"boundary": {"x": 0, "y": Neumann(0)}}, "give a condition"),
        ({"boundary": Robin(0, 0, 1)}, "a = b = 0"),
        ({"boundary": Robin(1e20, 1e-300, 1)}, "the conductance of the Robin condition on x_min is inf"),
        ({"boundary": Dirichlet(lambda x, y: np.log(x - 0.5))}, "g on x_min is NaN at (0, 0)"),
        ({"source": lambda x, y: 1j * x}, "source returned complex"),
        ({"source": lambda x, y: np.ones(3)}, "source returned shape (3,)"),
        ({"source": lambda x: x}, "source cannot be called with two"),
        ({"source": lambda x, y: None}, "source returned None"),
        ({"source": lambda x, y: {}["a"]}, "source failed at"),
        ({"source": math.nan}, "source is nan"),
        ({"k": 0}, "k is 0"),
        ({"k": lambda x, y: x - 0.5}, "k is -0.4375 at"),
        ({"exact": lambda x, y: 1 / x}, "exact is inf"),
        ({"domain": Rectangle(inside=BOW_TIE)}, "Self-intersection"),
        ({"k": np.ones((8, 8))}, "k is an array of shape (8, 8); for values on cells, give bench.Cells(values)"),
        ({"domain": Rectangle(inside=shapely.box(0.01, 0.01, 0.02, 0.02))}, "no node in it"),
        ({"domain": Rectangle(inside=lambda x, y: x - y)}, "return True or False"),
        ({"domain": Rectangle(inside=lambda x, y: x < y), "boundary": bench.Oblique(1)}, "only a side of the box"),
        ({"domain": Polar(), "boundary": {"r_min": Dirichlet(0), "r_max": Dirichlet(0)}}, "the axis"),
    ],
)
def test_errors_name_the_problem_and_the_datum(data, words):
    with pytest.raises(InputError, match='problem "mine"') as caught:
        solve(**data)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("written", "vectorised"),
    [
        (lambda x, y: math.cos(x) + y, lambda x, y: np.cos(x) + y),
        (lambda x, y: 1 if x < 0.4 else 2.5, lambda x, y: np.where(x < 0.4, 1, 2.5)),
        (lambda x, y: 3, 3.0),
        (lambda x, y: 1 + max(x, y), lambda x, y: 1 + np.maximum(x, y)),
        (lambda x, y: 1 + np.linalg.norm([x, y]), lambda x, y: 1 + np.hypot(x, y)),
    ],
)
def test_functions_written_for_scalars(written, vectorised):
    first, second = (solve(source=f, k=f, c=f, boundary=Robin(f, f, f)).values for f in (written, vectorised))
    np.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-14)


def test_labels_show_only_what_differs_and_are_never_evaluated():
    assert problems.annulus(b=5.0, p=3).name == "annulus(p=3)"
    assert bench.Study("Heated-Cylinder( t2 = -10 , top='Insulated')", "SOR-RedBlack", 8).tasks()[0][:2] == (
        "heated_cylinder(T2=-10, top=insulated)",
        "sor_redblack",
    )
    for label in (
        "annulus(p=1+2)",
        "annulus(p=__import__('os'))",
        "annulus(z=1)",
        "annulus(p=2.5)",
        "pipe(shape=oval)",
    ):
        with pytest.raises(InputError):
            bench.solve(label, M=8)


def test_a_result_is_labelled_and_interpolates():
    result = bench.solve("annulus", M=64, N=96)
    assert result.u.dims == ("r", "theta") and result.u.shape == (65, 96)
    assert result.at(2, 6.25) == pytest.approx(4.5 * math.sin(12.5), abs=0.01)
    with pytest.raises(InputError, match="outside the domain"):
        result.at(0.5, 0)
    assert math.isnan(bench.solve("pipe(shape=circle)", M=16).at(0.05, 0.05))
