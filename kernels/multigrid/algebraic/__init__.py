"""Classical algebraic multigrid, after Ruge and Stüben (1987), for graded grids whose nodes have moved onto outlines.

There, a sloping slit or a thin layer parts nodes that are neighbours in the array. Coarsening by rows or columns would
interpolate across it. So the coarse nodes are chosen from the matrix alone, and follow whatever is strongly coupled.

    splitting       Which couplings are strong, and which nodes go on to the next level.
    interpolation   The prolongation from those nodes.
    hierarchy       The class that builds the levels.

Matrices are in SciPy's CSR form, and the kernels take their three arrays: `starts`, `columns` and `values`.
"""
