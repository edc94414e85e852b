"""The built-in problems. Each is a function that returns a `bench.Problem`."""

from bench.problems.catalogue.charges import dipole, line_charge
from bench.problems.catalogue.flows import aerofoil, channel, channel_block, channel_narrowing, cylinder_flow
from bench.problems.catalogue.pipes import pipe
from bench.problems.catalogue.plates import mixed_plate, quadratic, square_laplace
from bench.problems.catalogue.radial import annulus, annulus_laplace, heated_cylinder

__all__ = [
    "aerofoil",
    "annulus",
    "annulus_laplace",
    "channel",
    "channel_block",
    "channel_narrowing",
    "cylinder_flow",
    "dipole",
    "heated_cylinder",
    "line_charge",
    "mixed_plate",
    "pipe",
    "quadratic",
    "square_laplace",
]
