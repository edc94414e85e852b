"""Findings on ω scans: the best ω of each, and a model that predicts it on other grids.

In the helpers, a `scan` is one cell of the result of `optimal_omega`.
"""

import math
from collections.abc import Iterator

import xarray as xr

from bench.analysis.omega import fit_omega_model, optimal_omega
from bench.analysis.series import Row, at_tightest_tolerance, rows
from bench.analysis.wording.text import Finding, Table, counted, listed, noted, number, trimmed
from bench.extrapolation import FEWEST_GRIDS
from bench.provenance import family
from bench.store.reader import takes_omega

_LOOSE_TOLERANCE = 1e-5
"""A tolerance this loose, or looser, can be met before the slowest mode matters."""
_WELL_BELOW = 1.25
"""An optimum is well below theory's if its distance from 2 surely exceeds theory's by this factor, which is tuned."""
_LARGEST_ALPHA_ERROR = 0.25
"""A fit of the model is shown only if the standard error of α is less than this share of α."""


def _below_theory(scan: Row) -> bool:
    return bool(2 - scan["high"] > _WELL_BELOW * (2 - scan["omega_theory"]))


def _headline(scan: Row, name_tolerance: bool) -> str:
    sentence = (
        f"{scan['method']} on {scan['problem']} is best at ω = {scan['omega_scan']:.6g} on {scan['M']} × {scan['N']}, "
        f"with {counted(scan['iterations'], 'iteration')}"
    )
    if name_tolerance:
        sentence += f" at tolerance {scan['tolerance']:g}"
    if not math.isnan(scan["omega_theory"]):
        sentence += f"; theory gives {scan['omega_theory']:.4f}"
    return noted(sentence, scan["message"])


def _headline_scans(scans: list[Row]) -> list[Row]:
    """Choose one scan for each problem and method: at the tightest tolerance, and then on the largest grid."""
    # The first pass fixes the order of the pairs. In the second, the most demanding scan comes last, and so stays.
    chosen = {(scan["problem"], scan["method"]): scan for scan in scans}
    for scan in sorted(scans, key=lambda scan: (-scan["tolerance"], scan["M"] * scan["N"])):
        chosen[scan["problem"], scan["method"]] = scan
    return list(chosen.values())


def _why_below_theory(scans: list[Row], headline_scans: list[Row]) -> Iterator[str]:
    """Give each reason, once, why some optima lie well below theory's."""
    of_cg = [scan for scan in headline_scans if _below_theory(scan) and family(scan["method"]) == "cg"]
    if of_cg:
        yield "For CG, theory's ω minimises the condition number, and a smaller one clusters the eigenvalues better."
    scans = [scan for scan in scans if family(scan["method"]) != "cg"]
    headline_scans = [scan for scan in headline_scans if family(scan["method"]) != "cg"]

    tight = [scan for scan in headline_scans if _below_theory(scan) and scan["tolerance"] < _LOOSE_TOLERANCE]
    if tight:
        cases = listed(f"{scan['method']} on {scan['problem']}" for scan in tight)
        yield f"Theory's ω is set by the slowest mode, which {cases} probably leaves unexcited."
    loose = [scan for scan in scans if _below_theory(scan) and scan["tolerance"] >= _LOOSE_TOLERANCE]
    if loose:
        tolerances = listed(f"{scan['tolerance']:g}" for scan in loose)
        yield f"At {tolerances}, a smaller ω wins: so loose a tolerance is met before the slowest mode matters."


def _table(scans: list[Row]) -> Table:
    table = [["problem", "method", "grid", "tolerance", "best ω", "iterations", "lies between", "theory", "note"]]
    for scan in scans:
        table.append(
            [
                scan["problem"],
                scan["method"],
                f"{scan['M']} × {scan['N']}",
                f"{scan['tolerance']:g}",
                number(scan["omega_scan"], ".6g"),
                number(scan["iterations"], ".0f"),
                "" if math.isnan(scan["low"]) else f"{scan['low']:.6g} and {scan['high']:.6g}",
                number(scan["omega_theory"], ".4f"),
                scan["message"],
            ]
        )
    return trimmed(table)


def best(ds: xr.Dataset) -> Finding:
    """Give a sentence for each problem and method, and a table of every scan."""
    optima = optimal_omega(ds.isel({"method": takes_omega(ds)}))
    planned = [scan for scan in rows(optima) if scan["points"] or scan["message"]]
    located = [scan for scan in planned if scan["omega_scan"] > 0]
    headline_scans = _headline_scans(located)
    sentences = [_headline(scan, name_tolerance=ds.sizes["tolerance"] > 1) for scan in headline_scans]
    sentences += _why_below_theory(located, headline_scans)
    if not sentences:
        sentences = ["No scan has enough converged points to locate the best ω."]
    return Finding("Best ω", sentences, _table(planned))


def model(ds: xr.Dataset) -> Finding:
    """Give the coefficients of the model of ω, wherever the scans determine them well enough."""
    table = [["problem", "method", "grids", "α", "β"]]
    for fit in rows(fit_omega_model(at_tightest_tolerance(ds))):
        if fit["points"] >= FEWEST_GRIDS and fit["alpha_error"] < _LARGEST_ALPHA_ERROR * abs(fit["alpha"]):
            alpha = f"{fit['alpha']:.3f} ± {fit['alpha_error']:.3f}"
            beta = f"{fit['beta']:z.4f} ± {fit['beta_error']:.4f}"
            table.append([fit["problem"], fit["method"], fit["ladder"], alpha, beta])
    if len(table) == 1:
        return Finding("The ω model", [])
    sentence = "On other grids, take ω from 2/ω - 1 = α sin(π/M) + β. The errors are standard errors."
    return Finding("The ω model", [sentence], trimmed(table, constant=("grids",)))
