"""Turn a problem into a stencil: vertex-centred, conservative, and second order.

Each node balances the fluxes through its cell's faces. `mesh` holds the cells, each part of the equation is a
function from it to terms, and `assembly` adds those up. Arrays keep length one along any direction in which
they do not vary, and the shape that is left picks the kernels' fast path.
"""
