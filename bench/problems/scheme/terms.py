"""`Term`: one part's contribution to the equations of the nodes.

The package's docstring gives the conventions for signs and scaling.
"""

from dataclasses import dataclass, field

import numpy as np

from bench.problems.scheme.indexing import Nodes


@dataclass
class Term:
    """One contribution to what flows into each node: Σ links[n]·(u at neighbour n - u) - diagonal_term·u + load.

    A term covers either the whole mesh or a list of nodes. If `nodes` is None, its arrays are 2-D and broadcast to the
    mesh's shape. Otherwise it has no links, and `diagonal_term` and `load` have one entry for each listed node.

    Attributes:
        links: The conductance from each node to a neighbour, by that neighbour's index in `OFFSETS`. It must be zero
            where the neighbour lies beyond a side that is not periodic.
        diagonal_term: The outflow per unit of the node's own u. The matrix's diagonal is this plus the links.
        load: The inflow that does not depend on u.
        nodes: Indices into the mesh. A node may be listed more than once, and its entries then add up.
        side: The name of the side or wall through which this flows, if any. `Fluxes` totals the terms by it.
        symmetric: Whether the term leaves the matrix symmetric.
        jumps: Whether k changes severalfold from one link to the next somewhere. The stencil passes this on to solvers.
        convective: Whether a wind makes the links unsymmetric. The stencil passes this on too.
    """

    links: dict[int, np.ndarray] = field(default_factory=dict)
    diagonal_term: np.ndarray | float = 0.0
    load: np.ndarray | float = 0.0
    nodes: Nodes | None = None
    side: str | None = None
    symmetric: bool = True
    jumps: bool = False
    convective: bool = False
