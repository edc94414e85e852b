"""What an ω scan shows."""

import math
from collections.abc import Iterator
from typing import Any

import xarray as xr

from bench.analysis.omega import fit_omega_model, optimal_omega
from bench.analysis.series import rows, tightest
from bench.analysis.wording.text import Finding, counted, listed, noted, number, trimmed
from bench.store.reader import takes_omega

_LOOSE = 1e-5
"""A looser tolerance can be met before the slowest mode matters."""


def _below_theory(row: dict[str, Any]) -> bool:
    return bool(2 - row["high"] > 1.25 * (2 - row["omega_theory"]))


def _headline(row: dict[str, Any], tolerances: int) -> str:
    tolerance = f" at tolerance {row['tolerance']:g}" * (tolerances > 1)
    sentence = (
        f"{row['method']} on {row['problem']} is best at ω = {row['omega_scan']:.6g} on {row['M']} × {row['N']}, "
        f"with {counted(row['iterations'], 'iteration')}{tolerance}"
    )
    if not math.isnan(row["omega_theory"]):
        sentence += f"; theory gives {row['omega_theory']:.4f}"
    return noted(sentence, row["message"])


def _causes(found: list[dict[str, Any]], leading: list[dict[str, Any]]) -> Iterator[str]:
    """Say once why an optimum lies well below theory's."""
    if unexcited := [row for row in leading if _below_theory(row) and row["tolerance"] < _LOOSE]:
        cases = listed(f"{row['method']} on {row['problem']}" for row in unexcited)
        yield f"Theory's ω is set by the slowest mode, which {cases} probably leaves unexcited."
    if loose := [row for row in found if _below_theory(row) and row["tolerance"] >= _LOOSE]:
        tolerances = listed(f"{row['tolerance']:g}" for row in loose)
        yield f"At {tolerances}, a smaller ω wins: so loose a tolerance is met before the slowest mode matters."


def best(ds: xr.Dataset) -> Finding:
    found = [
        row for row in rows(optimal_omega(ds.isel({"method": takes_omega(ds)}))) if row["points"] or row["message"]
    ]
    table = [["problem", "method", "grid", "tolerance", "best ω", "iterations", "lies between", "theory", "note"]]
    for row in found:
        between = "" if math.isnan(row["low"]) else f"{row['low']:.6g} and {row['high']:.6g}"
        table.append([
            row["problem"], row["method"], f"{row['M']} × {row['N']}", f"{row['tolerance']:g}",
            number(row["omega_scan"], ".6g"), number(row["iterations"], ".0f"), between,
            number(row["omega_theory"], ".4f"), row["message"],
        ])  # fmt: skip
    located = [row for row in found if row["omega_scan"] > 0]
    leading = {(row["problem"], row["method"]): row for row in located}
    for row in sorted(located, key=lambda row: (-row["tolerance"], row["M"] * row["N"])):
        leading[row["problem"], row["method"]] = row
    sentences = [_headline(row, ds.sizes["tolerance"]) for row in leading.values()]
    sentences += _causes(located, list(leading.values()))
    return Finding("Best ω", sentences or ["No scan has enough converged points to locate the best ω."], trimmed(table))


def model(ds: xr.Dataset) -> Finding:
    fits = [row for row in rows(fit_omega_model(tightest(ds))) if row["points"] >= 3]
    fits = [row for row in fits if row["alpha_error"] < 0.25 * abs(row["alpha"])]
    table = [["problem", "method", "grids", "α", "β"]]
    for row in fits:
        alpha, beta = f"{row['alpha']:.3f} ± {row['alpha_error']:.3f}", f"{row['beta']:z.4f} ± {row['beta_error']:.4f}"
        table.append([row["problem"], row["method"], row["ladder"], alpha, beta])
    sentence = "On other grids, take ω from 2/ω - 1 = α sin(π/M) + β. The errors are standard errors."
    return Finding("The ω model", [sentence] * bool(fits), trimmed(table, ("grids",)))
