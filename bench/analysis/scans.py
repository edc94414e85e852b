"""The ω scans of a study as the findings and the figures both show them, with the optima that `omega` locates.

A `scan` is a row of the result of `optimal_omega`, with these entries added:

    omegas, counts   The values of ω that converged, and their iterations.
    failed           The values of ω that did not.
    name             The method's label, and those of any methods that make the same iterates.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from bench.analysis.omega import SCAN_DIMS, fit_omega_model, optimal_omega
from bench.analysis.races import NOT_TRIED
from bench.analysis.series import Row, at_tightest_tolerance, ladders, rows, same_iterates
from bench.extrapolation import FEWEST_GRIDS
from bench.schema import OMEGA_AXIS
from bench.store.reader import takes_omega, tasks

_LARGEST_ALPHA_ERROR = 0.25
"""A fit of the model is quoted only if the standard error of α is less than this share of α."""


def _distinct_scanned_methods(ds: xr.Dataset) -> tuple[xr.Dataset, dict[str, str]]:
    """Keep the methods that take ω, but only the first of any with the same iterates. Return their names too."""
    ds = ds.isel({"method": takes_omega(ds)})
    groups = same_iterates(ds)
    names = {group[0]: " = ".join(group) for group in groups}
    repeated = [label for group in groups for label in group[1:]]
    kept = [label for label in ds.method.values if label not in repeated]
    return ds.sel({"method": kept}), {label: names.get(label, label) for label in kept}


def judged_scans(ds: xr.Dataset) -> list[Row]:
    """Return each scan of a complete dataset in which any task has run."""
    ds, names = _distinct_scanned_methods(ds)
    if not names:
        return []
    frame = tasks(ds[["status", "iterations"]]).dropna(subset="omega").sort_values("omega")
    frame = frame[~frame.status.isin(NOT_TRIED)]
    omegas = frame.omega.to_numpy()
    counts = frame.iterations.to_numpy()
    has_converged = (frame.status == "converged").to_numpy()
    positions = frame.groupby(list(SCAN_DIMS)).indices

    scans = []
    for scan in rows(optimal_omega(ds)):
        own = positions.get(tuple(scan[name] for name in SCAN_DIMS))
        if own is not None:
            solved = own[has_converged[own]]
            failed = omegas[own[~has_converged[own]]]
            added = {"omegas": omegas[solved], "counts": counts[solved], "failed": failed}
            scans.append(scan | added | {"name": names[scan["method"]]})
    return scans


def is_located(scan: Row) -> bool:
    return scan["omega_scan"] > 0


def grouped(scans: Iterable[Row], *labels: str) -> list[list[Row]]:
    """Group the scans that share these labels, in the order in which they come."""
    groups = defaultdict(list)
    for scan in scans:
        groups[tuple(scan[name] for name in labels)].append(scan)
    return list(groups.values())


def leading_scan(scans: list[Row]) -> Row:
    """Choose the scan that stands for some: one with an optimum, at the tightest tolerance, on the largest grid."""
    return max(
        scans,
        key=lambda scan: (is_located(scan), len(scan["omegas"]) > 1, -scan["tolerance"], scan["M"] * scan["N"]),
    )


def at_one_tolerance(scans: list[Row]) -> list[list[Row]]:
    """Return, for each problem and method, its scans at the tolerance of its leading scan."""
    found = []
    for group in grouped(scans, "problem", "method"):
        tolerance = leading_scan(group)["tolerance"]
        found.append([scan for scan in group if scan["tolerance"] == tolerance])
    return found


def by_tolerance(scans: list[Row]) -> list[list[Row]]:
    """Return, for each problem and method, its optima on one grid from the loosest tolerance to the tightest.

    The grid is the largest of those that have optima at the most tolerances, which must be two or more.
    """
    found = []
    for group in grouped(filter(is_located, scans), "problem", "method"):
        on_grid = max(grouped(group, "M", "N"), key=lambda same: (len(same), same[0]["M"] * same[0]["N"]))
        if len(on_grid) > 1:
            found.append(sorted(on_grid, key=lambda scan: -scan["tolerance"]))
    return found


def is_below(first: Row, second: Row) -> bool:
    """Say whether one scan's optimum surely lies below another's, given how finely each is bracketed."""

    def bracket(scan: Row) -> tuple[float, float]:
        if not scan["at_edge"]:
            return scan["low"], scan["high"]
        omegas = scan["omegas"]
        return (-math.inf, omegas[1]) if is_at_lower_edge(scan) else (omegas[-2], math.inf)

    return bracket(first)[1] <= bracket(second)[0]


def is_at_lower_edge(scan: Row) -> bool:
    return bool(scan["at_edge"] and scan["omega_scan"] == scan["omegas"][0])


def optima_by_grid(scans: list[Row]) -> pd.DataFrame:
    """Tabulate one method's optima, with a row for each M and a column for each N. One at a scan's edge is NaN."""
    inside = {(scan["M"], scan["N"]): scan["omega_scan"] for scan in scans if is_located(scan) and not scan["at_edge"]}
    return pd.Series(inside, dtype=float).unstack() if inside else pd.DataFrame()


def judged_models(ds: xr.Dataset) -> list[Row]:
    """Return the rows of `fit_omega_model` that rest on enough grids, at the tightest tolerance.

    Each gains its `name`, whether it `is_quoted`, and the `grids`, `M`, `omegas` and `uncertainties` of its optima.
    """
    ds, names = _distinct_scanned_methods(at_tightest_tolerance(ds))
    if not names:
        return []
    optima = optimal_omega(ds)
    corners = optima.corner.where(~optima.at_edge).expand_dims(omega=[np.nan], axis=OMEGA_AXIS)
    named_ladders = ladders(corners)
    fits = []
    for fit in rows(fit_omega_model(ds)):
        if fit["points"] < FEWEST_GRIDS:
            continue
        ladder = named_ladders[fit["ladder"]]
        labels = {"problem": fit["problem"], "method": fit["method"]}
        omegas, uncertainties = (
            values.sel(labels).values[ladder.rows, ladder.columns].ravel() for values in (corners, optima.uncertainty)
        )
        is_known = np.isfinite(omegas)
        fit["grids"] = list(zip(ladder.M[is_known], ds.N.values[ladder.columns][is_known], strict=True))
        fit["name"] = names[fit["method"]]
        fit["is_quoted"] = fit["alpha_error"] < _LARGEST_ALPHA_ERROR * abs(fit["alpha"])
        fits.append(
            fit | {"M": ladder.M[is_known], "omegas": omegas[is_known], "uncertainties": uncertainties[is_known]}
        )
    return fits
