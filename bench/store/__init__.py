"""Read stores. Plain `xarray.open_zarr` works too; these functions add checks and convenience."""

from bench.store.reader import history, load, samples, solution, tasks

__all__ = ["history", "load", "samples", "solution", "tasks"]
