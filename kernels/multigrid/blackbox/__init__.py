"""Black-box multigrid (Dendy 1982), for any five- or nine-point operator without a polar axis.

Both directions are coarsened, interpolation comes from the operator, and coarse operators are Galerkin
products, down to a grid that is solved directly. `layout` says how grids are stored, `coarsening` makes
them, `legs` cycles on them in single precision, and `fine` ties them to the iterate, which is in doubles.
"""
