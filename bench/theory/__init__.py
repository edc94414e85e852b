"""The theory of a method: the eigenvalues of its iteration, and local Fourier analysis. See docs/theory.md.

    iteration     One iteration of a method, as a linear map of the error. It runs the method's own kernels.
    eigenvalues   `spectrum` and `spectral_radius`, of that map.
    fourier       `smoothing_factor`, `two_grid_factor` and `damping`, on `kernels.fourier`.

The factors that results report are put together in `bench.methods`, which this package builds on.
"""

from bench.theory.eigenvalues import spectral_radius, spectrum
from bench.theory.fourier import damping, smoothing_factor, two_grid_factor

__all__ = ["damping", "smoothing_factor", "spectral_radius", "spectrum", "two_grid_factor"]
