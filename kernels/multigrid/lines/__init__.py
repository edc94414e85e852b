"""Semi-coarsening multigrid with zebra line smoothing, after Schaffer.

Whole rows are solved exactly, and only the row index is coarsened. So strong coupling along a row is dealt with by the
smoother, and strong coupling between rows by the coarse levels, wherever each occurs. Interpolation comes from the
operator, and the coarse operators are Galerkin products, which carries jumps, cut regions and every kind of boundary
down to a single row. Everything is in double precision.

    line_level    One level's arrays, and how they lie in memory.
    tridiagonal   Factorising and solving one row's equations.
    galerkin      The interpolation, and the coarse operators.
    zebra         The kernel that runs one leg of a cycle: smoothing, restriction and correction.
    hierarchy     The class that builds the levels, and cycles on them.
    polar         Its subclass for a grid with a pole.
"""
