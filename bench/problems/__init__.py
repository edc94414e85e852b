"""State problems and discretise them. The built-in ones are exported here, as functions that return a Problem.

A user states a `problem.Problem` from a domain (`domains`), boundary conditions (`boundary`) and data (`data` and
`media`; `files` and `drawings` read from disk). `sides` and `combinations` check it as it is made.
`enclosures` bounds a user's formula over a box, which spares much sampling.

`discretising` turns a problem and a grid size into a linear system, a `system.System`. On a uniform grid, `geometry`
finds where the walls cut the grid, `scheme` assembles the stencil, and `features` names whatever the grid is too coarse
for. `uniform_system` puts those together. The package `graded` does the same for a grid that follows the geometry.

Throughout, `a` and `b` are a domain's first and second coordinate, such as x and y, or r and θ. A `direction` is 0
for the first and 1 for the second.
"""

from bench.problems.catalogue.charges import dipole, line_charge
from bench.problems.catalogue.flows import aerofoil, channel, channel_block, channel_narrowing, cylinder_flow
from bench.problems.catalogue.pipes import pipe
from bench.problems.catalogue.plates import mixed_plate, quadratic, square_laplace
from bench.problems.catalogue.radial import annulus, annulus_laplace, heated_cylinder
from bench.problems.catalogue.standard import (
    double_glazing,
    kellogg,
    l_shape,
    motz,
    nafems_t4,
    random_medium,
    rotated_anisotropy,
    wave_front,
)

__all__ = [
    "aerofoil",
    "annulus",
    "annulus_laplace",
    "channel",
    "channel_block",
    "channel_narrowing",
    "cylinder_flow",
    "dipole",
    "double_glazing",
    "heated_cylinder",
    "kellogg",
    "l_shape",
    "line_charge",
    "mixed_plate",
    "motz",
    "nafems_t4",
    "pipe",
    "quadratic",
    "random_medium",
    "rotated_anisotropy",
    "square_laplace",
    "wave_front",
]
