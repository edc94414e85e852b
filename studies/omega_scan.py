"""The best ω for both SORs on the square and the annulus, beside theory."""

import numpy as np

from bench import Study

study = Study(
    problem=["square_laplace", "annulus"],
    method=["gauss_seidel", "sor", "sor_redblack"],
    M=[32, 64, 128],
    omega=np.arange(1.70, 1.9975, 0.005),
    tolerance=1e-8,
)
