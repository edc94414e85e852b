"""Say which of a study's results a figure shows: its grids, its tolerances, and how its times were taken."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from bench.analysis.series import is_repeated, is_scan, options_of
from bench.analysis.wording.text import grids_text, stopping_text


def grids_with(values: xr.DataArray) -> list[tuple[float, float]]:
    """Return the (M, N) on which an array has any value."""
    has_value = values.notnull().any([dim for dim in values.dims if dim not in ("M", "N")]).values
    return [(values.M.values[m], values.N.values[n]) for m, n in np.argwhere(has_value)]


def scope_text(ds: xr.Dataset, tolerances: Iterable[float], grids: Iterable[tuple[float, float]] = ()) -> str:
    """Say which results a figure shows, as in "On 64 × 64, to a tolerance of 1e-08"."""
    grids = list(grids)
    parts = [f"on {grids_text(grids)}"] if grids else []
    if known := [tolerance for tolerance in tolerances if np.isfinite(tolerance)]:
        parts.append(f"to {stopping_text(options_of(ds), known)}")
        if len(set(known)) < np.size(ds.tolerance):
            parts[-1] += " (the study's other tolerances are left out)"
    text = ", ".join(parts)
    return text[:1].upper() + text[1:]


def best_scope_text(ds: xr.Dataset, tolerances: Iterable[float], grids: Iterable[tuple[float, float]]) -> str:
    """Return `scope_text` for a figure that shows each scan at its best ω."""
    return scope_text(ds, tolerances, grids) + (", and at the best ω" if is_scan(ds) else "")


def timing_text(ds: xr.Dataset) -> str:
    if not is_repeated(ds):
        return "Each time is a single run"
    repeats = options_of(ds).get("repeats")
    return f"Each time is the median of {repeats} runs" if repeats else "Each time is a median"
