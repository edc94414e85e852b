"""Discretise ∇·(k∇u) - w·∇u - c·u = source by vertex-centred finite volumes, and return it as a `Stencil`.

The equation of one node
------------------------
Each node P of the grid owns a *cell*, its control volume, which reaches half a step towards each neighbour. A *link*
joins two neighbouring nodes, and crosses the *face* between their cells::

                 N
                 |
           +-----|-----+
           |     |     |
     W ----------P---------- E        the link from P to E crosses the east face of P's cell
           |     |     |
           +-----|-----+
                 |
                 S

The equation of P says that all that flows into its cell adds up to zero::

    Σ links[n]·(u[n] - u[P])  -  diagonal_term·u[P]  +  load  =  0,        summed over the neighbours n

Signs: inflow is positive. So a positive c gives a positive `diagonal_term`, a flux in through a side gives a positive
`load`, and a positive source gives a *negative* `load`, because it stands on the right of the differential equation.

Scaling: the balance is divided by the size of a whole cell, `Mesh.cell_size`. So on a rectangle, away from the
boundary, a link is k/h² for a step h, the diagonal term is c, and the load is -source. A node on a side of the box has
half a cell, so its diagonal term, its load, and its links along that side are halved. That keeps the matrix symmetric.

From terms to a stencil
-----------------------
Each part of the equation is a function from a `Mesh` to `Term`s, and a `Term` holds that part's contribution to the
links, the diagonal term and the load of the nodes. `assembly` adds the terms entry by entry, moves the known Dirichlet
values into the load, and divides each equation by its diagonal D = Σ links + diagonal_term. That gives the form that
the kernels solve, u[P] = rhs + Σ couplings[n]·u[n], with couplings = links / D and rhs = load / D.

Arrays keep length one along any direction in which they do not vary, and broadcast. The shape that is left at the end
picks the kernels' fast path, so a term should not expand an array without need.

Boundaries
----------
The *box* is the domain's range of coordinates, and has four *sides*. A *wall* is any other edge of the region.

- Nodes on a Dirichlet side or wall are *fixed*: they have values, but no equations.
- A Dirichlet wall that passes between two nodes shortens their link to an *arm*, which ends on the wall. This is the
  Shortley-Weller stencil. `Grid.cut` has the arms.
- A wall with a flux condition, or the edge of a part where k = 0, makes cut cells: each face counts by its open share
  or *aperture*, and each cell by its open area. `Grid.apertures` has these.

A position "in steps" is measured from the box's lower corner in units of the grid's spacing, so node (i, j) lies at
(i, j).

The files
---------
What all the terms share:

    indexing            how directions, sides and neighbours are numbered; arrays that broadcast
    dirichlet           which nodes are fixed, and at what values
    mesh                the nodes that get equations, and their cells
    links               where the links lie
    terms               `Term`

The parts of the equation:

    sources             the source, and the reaction term c·u
    transport           diffusion, with Shortley-Weller arms, and convection, by Scharfetter-Gummel fitting
    mixed_derivative    the four corner links of a `Mapped` domain, or of a `Tensor` with an xy
    flux_sides          flux conditions on the sides of the box
    flux_walls          flux conditions on walls

The averaging of data that jump:

    conductivity        k on each link: harmonic means along it, and arithmetic means across it
    plain_links         a piecewise k, on the links that none of its jumps is near
    layered_media       the means where layers may be thinner than a cell
    cell_integrals      the integral of the source or of c over each cell
    jump_means          the mean of a function over a cell in which it jumps

The equations as a whole:

    uniform             the list of the parts
    block               what the next three know of a scheme, so that they can serve other grids too
    assembly            the sum of the terms, as a `Stencil`
    pockets             sealed parts of the region, in which u is fixed only up to a constant
    singular            whether the data of a singular problem, or of a pocket, balance
    fluxes              the flux through each side and wall, given a solution

`bench.problems.uniform_system` is the package's main caller. docs/problems.md describes the scheme as users see it.
"""
