"""Stores: labelled results on Zarr. This package plans their growth, writes them safely, checks and reads them."""

from bench.store.editing import drop, restore
from bench.store.reader import history, load, samples, solution, tasks

__all__ = ["drop", "history", "load", "restore", "samples", "solution", "tasks"]
