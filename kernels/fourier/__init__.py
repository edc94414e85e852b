"""Local Fourier analysis: how a smoother, or a two-grid cycle, acts on the modes exp(i·θ·x) of an infinite grid.

The operator has constant coefficients. A sweep whose pattern repeats every p nodes mixes only the p² *harmonics*
θ + 2π(a, b)/p of a frequency θ, so it acts on them as a small matrix, its *symbol*. A mode is *low* if the coarse grid
can show it, and *high* otherwise. The nodes of the coarse grid are those with even indices.

    symbols     The harmonics, and the symbols of an operator and of a coloured sweep.
    measuring   The symbol of any sweep, found by running it.
    cycles      The parts of each of our two-grid cycles.
    factors     The smoothing factor, the two-grid factor, and the damping of each mode.
"""
