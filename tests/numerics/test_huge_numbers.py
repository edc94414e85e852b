"""A number beyond the range of floats is refused by name, wherever it is given."""

from fractions import Fraction

import pytest

import bench
from bench import Cells, Dirichlet, InputError, Problem, Rectangle, Study, problems


def plate(k=1, size=None):
    return Problem("plate", Rectangle(), k=k, boundary=Dirichlet(0))


PLACES = {
    "b": lambda number: problems.annulus(b=number),
    "p": lambda number: problems.annulus(p=number),
    "k": plate,
    "M": lambda number: Study("annulus", "sor", M=number),
    "tolerance": lambda number: Study("annulus", "sor", M=8, tolerance=number),
    "extent": lambda number: Cells([[1]], ((0, number), (0, 1))),
    "parameter": lambda number: bench.sweep(plate, size=[1, number]),
    "problem": lambda number: Study(number, "sor", M=8),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("number", "shown"),
    [(10**400, r"1.00e\+400"), (-(10**5000), r"-1.00e\+5000"), (Fraction(10**400, 3), r"3.33e\+399")],
    ids=["400 digits", "5000 digits", "fraction"],
)
def test_a_huge_number_is_refused_with_its_place(place, number, shown):
    with pytest.raises(InputError, match=f"{place} is about {shown}, which is too large; give"):
        PLACES[place](number)


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_huge_number_in_a_label_is_refused(cli, digits):
    label = f"annulus(p={'9' * digits})"
    refusal = cli("solve", "--problem", label, "--method", "sor", "-M", 8, code=2).err
    assert "annulus: p is " in refusal and "give a whole number" in refusal
