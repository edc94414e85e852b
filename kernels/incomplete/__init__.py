"""Incomplete factorisations without fill: CG with SSOR, IC or MIC, and Stone's strongly implicit procedure (SIP).

Each approximates the scaled operator D⁻¹A by M = (P - L)P⁻¹(P - U). P holds the pivots. L and U hold couplings to the
nodes that come before and after a node, row by row, and have no entry that A lacks. So P - L - U is a stencil too, and
solving with M is one symmetric Gauss-Seidel sweep over that stencil, from zero. The layouts and runs of
`kernels.relaxation` therefore serve here, with their vectors, seams and poles.

    factorisations   The pivots and couplings of each M.
    passes           The kernels: a residual, a solve with M, an inner product, and the iterations of SIP.
    packed           A stencil and its factors, in the layout of those kernels.
    solvers          The two iterations.
"""
