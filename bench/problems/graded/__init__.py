"""Graded grids: lines that follow a problem's geometry, and nodes that move onto its curves.

The grid is still an (M + 1) × (N + 1) array of nodes, and the equations still fit a nine-point `Stencil`. But the lines
are unevenly spaced: they pass through every corner and along every flat edge, and crowd toward singular points. Where a
curve or a slope crosses them, the nearest nodes move onto it, and the cells there become linear triangles. So the
scheme is of second order at any contrast. docs/graded.md describes the behaviour that users see.

Words
-----
A *zone* is a part of the box in which nothing jumps: one material, or one body. An *outline* is a smooth curve between
two zones, or along a side of the box. Outlines end at *vertices*. A *focus* is a place that needs fine cells.

On one grid, each outline becomes a *chain* of *chords* from node to node. A cell none of whose corners has moved is
*whole*. The *elements* are the whole cells, and the two triangles of each other cell.

All lengths are in the domain's own units. A point is a row (a, b), or where angles matter, the number a + ib.

Files
-----
request          `bench.graded`
scales           The few small lengths on which all the files agree

The *layout*, which is worked out once for a problem:
pieces           The edges of `Materials` and `Cells`, and what lies between them
scanning         The jumps and peaks of a function, along lines
tracing          The same over the box, for each function and predicate
polylines        Curves through the jumps that were found
zones            The zones, from all those edges
media            k and the wind in a zone
outlines         The outlines
conditions       Their vertices at changes of condition
curves           The outlines as flat arrays
arcs             How tightly they curve
vertices         How singular u is at each vertex
singularity      The strongest of those
foci             Where fine cells are needed
spacing          The lines along one coordinate
layout           `Layout`, which holds all of that

One grid:
crossings        Where the outlines cross its lines
chains           Which nodes move, and where to
triangulation    The diagonal of each cell, and the zone of each triangle
elements         The conductances and volumes of rectangles and triangles
grid             `GradedGrid`, which holds all of that
unresolved       What it fails to follow

The equations, and their solution:
walls            The edges of the region, and their conditions
equations        The terms, which `bench.problems.scheme` turns into a stencil
fluxes           The flux through each side and wall
locating         The triangle that holds a point
fitting          Polynomials through the nodes round a triangle
derivatives      The derivative of u beside an outline
calculus         Integrals, interpolation and gradients
system           `GradedSystem`, the way in
"""
