"""Where a problem's walls cut its grid, and how to integrate, interpolate and differentiate on what is left.

`grid.Grid` is the way in: `bench.problems.scheme` builds the equations from it. `calculus.Calculus` then serves a
result's `at`, `integral` and `derivative`. docs/problems.md describes the behaviour that users see.

Words
-----
The *box* is the domain's two coordinate ranges, and it has four *sides*. A *wall* is any other boundary: the edge of
the domain's `inside`, of one of its `bodies`, or of a part where k = 0. The *region* is what the walls leave of the
box. A *datum* is a number or a function with which the user states the problem, such as k. A *field* is an array with
one value for each node.

The grid is vertex-centred. A *link* joins two neighbouring nodes. A node's *cell* is its control volume, and each of
the cell's four *faces* is crossed by one link. A *square* lies between four nodes, and goes by its lower left one.

    o-------o-------o
    |       |       |       o    a node
    |   + . | . +   |       ---  a link; four links enclose a square
    |   :   |   :   |       . .  a face of the cell of node P
    o-------P-------o
    |   :   |   :   |
    |   + . | . +   |
    |       |       |
    o-------o-------o

Two treatments of walls
-----------------------
A *Dirichlet wall*, on which u is given, shortens the links that it crosses (the Shortley-Weller stencil). What is left
of a link, from the node to the wall, is an *arm*. See `arms`.

A *flux wall* has any other condition, or is the edge of a part where k = 0. It covers parts of cells and faces (the
cut-cell method), and the fractions that stay open are the *apertures*. A node beyond such a wall still has a value if
its cell reaches into the region. See `apertures`.

A problem may have walls of both kinds. Each treatment then sees only its own walls.

Conventions
-----------
Positions and lengths are in *grid steps*: node (i, j) is at the point (i, j), and the box is [0, M] × [0, N]. So no
tolerance depends on the user's units. The exceptions are `segments` and `jumps`, which work in the domain's own
coordinates, because they do little but evaluate the user's data.

A *direction* is 0 for the first coordinate and 1 for the second. A node's *neighbours* are numbered as in the
stencil, and the sides of the box in the same order. "Below" and "above" mean at a lower and a higher coordinate, in
either direction.

               3 (i, j + 1)
    0 (i - 1, j)    P    1 (i + 1, j)
               2 (i, j - 1)

Along a periodic coordinate, the first and the last grid line are one line, the *seam*. A field holds the seam once,
so it has M nodes along that coordinate and not M + 1. `arms` and `chords` work on all (M + 1, N + 1) nodes, with the
seam twice; `Grid.repeat_seam` and `Grid.drop_repeated_seam` convert between the two layouts.

Polygons are *tiled*, which means repeated for a few cells past the seam. So a cell on the seam is like any other.

Files
-----
conventions      The numbering of neighbours and corners, and shared type aliases
grid             `Grid`: the nodes, and both treatments of walls, for one problem at one size
runs             Evaluating what is constant between a few places on each grid line

Dirichlet walls:
crossings        Where a shape's edge crosses the grid lines
arms             `Cut`: the arms, and which nodes are inside or on a wall
chords           The polygons that those walls leave of squares, for integrals and interpolation

Flux walls:
outlines         Regions, bodies and predicates as Shapely polygons
coverage         How much of each cell and face a polygon covers
piece_search     The separate pieces into which a thin wall divides a cell
pieces           Which node each of those pieces belongs to
apertures        `Apertures`: the open fractions, and the boundary as straight segments

Varying data:
segments         The mean of a datum along segments parallel to an axis
gentle           Where a formula is proven to have no jump and no thin layer
jumps            Where a datum jumps along such segments
interfaces       `Interfaces`: the jumps in k, on the links of a grid

Fields on the grid:
calculus         `Calculus`: integrals, interpolation and derivatives, by way of the next three
derivatives      Finite differences that reach across no wall or interface
discontinuities  Corrections next to interfaces, and next to Dirichlet bodies of no thickness
fitting          Integrals and least-squares values next to flux walls

`outlines`, `piece_search`, `pieces`, `apertures` and `fitting` load Shapely or SciPy, which is slow. The other files
import them only within the functions that need them, so that a problem without walls does not pay for that.
"""
