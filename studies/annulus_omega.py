"""How the annulus's best ω depends on M, on N and on the order of the sweep."""

import numpy as np

from bench import Study, methods

study = Study(
    problem="annulus",
    method=["sor", methods.sor(order="ji"), methods.sor(order="i-j"), "sor_redblack"],
    M=[16, 32, 48, 64],
    N=[16, 32, 64],
    omega=np.arange(1.60, 1.9925, 0.005),
)
