"""Fit 2/ω - 1 = α sin(π/M) + β on the square and on the birdhouse."""

import numpy as np

from bench import Study

study = Study(
    problem=["square_laplace", "pipe(shape=birdhouse)"],
    method=["sor", "sor_redblack"],
    M=[24, 36, 48, 72, 96, 144],  # multiples of 3 put the birdhouse's corners on nodes
    omega=np.arange(1.60, 1.99, 0.002),
    tolerance=1e-11,
)
