"""Black-box multigrid (Dendy 1982), for any five- or nine-point operator without a polar axis.

Both directions are coarsened by two, the interpolation P is derived from the operator A, and the coarse operator is
the Galerkin product RAP, down to a grid that is solved directly. The cycles only compute corrections, so they can run
in single precision. The iterate and its residual stay in double precision.

Start with `hierarchy` for the algorithm, and with `layout` and `records` for the data that every kernel reads.

    The outer iteration
        hierarchy           `BlackBoxHierarchy`, the entry point, which repeats cycles and adapts their strength
        defect_correction   updates the iterate, and hands its residual to the finest level
        flexible_cg         chooses each step from the cycle's correction and the previous step
    One cycle
        grids               `Settings`, and `Grids`, which builds the levels and cycles on them
        smoothers           the table of smoothers: red-black, four-colour and zebra lines
        pipeline            runs several stages of a cycle in one pass over a level
        prefetching         asks for the rows that such a pass is about to reach
        residuals, point_relaxation, line_relaxation, transfers
                            the arithmetic of a cycle
        direct_solvers      the coarse solver, and block relaxation along interfaces
    Set-up
        packing             copies the stencil into the finest level
        coarsening          builds each further level, from `band`, `interpolation` and `galerkin`
    Storage
        layout              the one flat array that holds all levels, and the fields in it
        records             coefficients, of which equal runs are stored once
"""
