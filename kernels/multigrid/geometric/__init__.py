"""Geometric multigrid, for constant coefficients with Dirichlet sides all round: the fastest hierarchy.

It has over-relaxed red-black smoothing, full weighting and bilinear interpolation, and discretises the equation anew
on each level. The iterate and its residual are in double precision. A cycle finds only a correction, good to about two
digits, so it runs in single precision at twice the speed, and the result is as exact as with doubles throughout.

    packed_levels    Each level's size and coefficients, and how its fields lie in memory.
    row_operations   Smoothing, restriction, prolongation and the changes of precision, each on one row.
    schedule         A cycle, written out as a table of those operations.
    wavefront        The kernel that runs such a table, with one pass over memory for each leg of the cycle.
    hierarchy        The class that the rest of the code sees.
"""
