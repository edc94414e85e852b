"""What a study shows about its grids."""

import json
import math
from collections.abc import Iterator
from typing import Any

import xarray as xr

from bench.analysis.aspect import best_aspect
from bench.analysis.convergence import grid_convergence
from bench.analysis.series import converged, most_exact, quantities, rows
from bench.analysis.wording.text import Finding, listed, noted, number, percent, rounded, trimmed

_MOST_VERDICTS = 4
_NEGLIGIBLE = 1e-7
"""An error below this share of the solution's range says more of the data's digits than of the scheme."""
Row = dict[str, Any]


def _judged(ds: xr.Dataset, variable: str, accuracy: float) -> list[Row]:
    """Return the verdicts on each problem's longest ladders."""
    found = [row for row in rows(grid_convergence(most_exact(ds, variable), variable, accuracy)) if row["points"] >= 3]
    longest = {row["problem"]: row["points"] for row in sorted(found, key=lambda row: row["points"])}
    found = [row for row in found if row["points"] == longest[row["problem"]]]
    several = len({row["ladder"] for row in found}) > 1
    return [row | {"variable": variable, "case": row["problem"] + f" ({row['ladder']})" * several} for row in found]


def _subject(row: Row) -> str:
    return f"{row['variable']} of {row['case']}"


def _withheld(row: Row) -> bool:
    return row["unresolved"] or row["inexact"]


def _needs(row: Row) -> str:
    verb = "needs about" if row["confirmed"] else "may need up to"
    return f"{verb} M = {rounded(row['needed_M'])}" if row["needed_M"] > 0 else ""


def _verdict(row: Row, accuracy: float) -> str:
    finest, level = f"M = {row['finest_M']:.0f}", f"grid independent to {percent(accuracy, 6)}"
    if row["round_off"] and row["grid_independent"]:
        value = f"{row['extrapolated']:.6g}" if row["extrapolated"] else "zero"
        return f"{_subject(row)} is {level}: it is {value} on every grid from M = {row['coarsest_M']:.0f}."
    if _withheld(row):
        return f"{_subject(row)} is {row['value']:.6g} at {finest}, but cannot be judged: {row['message']}."
    verdict = f"{level} from M = {row['coarsest_M']:.0f}" if row["grid_independent"] else f"not yet {level} at {finest}"
    sentence = f"{_subject(row)} is {', and '.join(filter(None, (verdict, _needs(row))))}: it is {row['value']:.6g}"
    sentence += f" at {finest}" * row["grid_independent"]
    if math.isfinite(row["gci_fine"]):
        sentence += f", with an uncertainty of {percent(row['gci_fine'])}"
    if row["confirmed"]:
        sentence += f", and tends to {row['extrapolated']:.6g} at order {row['order']:.2f}"
    elif not (row["pre_asymptotic"] or row["round_off"]):
        sentence += f", and converges at an order near {row['order']:.1f}"
    return noted(sentence, row["message"])


def _verdict_table(judged: list[Row], accuracy: float) -> Finding:
    level = percent(accuracy, 6)
    table = [["problem", "quantity", "finest M", "value", "uncertainty", "limit", "order", f"within {level}"]]
    caveats: dict[str, list[str]] = {}
    for row in judged:
        enough = f"from M = {row['coarsest_M']:.0f}" if row["grid_independent"] else _needs(row) or "not yet"
        if _withheld(row):
            enough = "cannot be judged"
        trend = [
            number(row["extrapolated"], ".6g") * row["confirmed"],
            number(row["order"], ".2f") * (not row["pre_asymptotic"] and not _withheld(row)),
        ]
        value = 0 if row["round_off"] and row["extrapolated"] == 0 else row["value"]
        uncertainty = "unknown" if _withheld(row) else percent(row["gci_fine"])
        table.append(
            [row["case"], row["variable"], f"{row['finest_M']:.0f}", f"{value:.6g}", uncertainty, *trend, enough]
        )
        if row["message"] and (row["polluted"] or row["unresolved"] or not row["round_off"]):
            caveats.setdefault(row["message"], []).append(_subject(row))
    good = sum(row["grid_independent"] for row in judged)
    count = f"All {good}" if good == len(judged) else f"{good} of {len(judged)}"
    sentences = [f"{count} quantities are grid independent to {level}."]
    sentences += [f"For {listed(subjects)}, {caveat}." for caveat, subjects in caveats.items()]
    return Finding("Grid independence", sentences, trimmed(table))


def _unchecked(ds: xr.Dataset, judged: list[Row]) -> list[str]:
    """Warn of verdicts that rest on users' problems solved before their iteration error was measured."""
    if "iteration_error" not in ds:
        return []
    definitions = json.loads(ds.attrs.get("definitions", "{}")).get("problem", {})
    old = (converged(ds, "iterations").notnull() & ds.iteration_error.isnull()).any(ds.status.dims[1:])
    names = [row["problem"] for row in judged if old.sel(problem=row["problem"]) and row["grid_independent"]]
    names = [name for name in names if definitions.get(name, {}).get("definition") != "built-in"]
    if not names:
        return []
    return [
        f"Results of {listed(names)} were stored before iteration error was measured, so a badly scaled problem "
        "may be wrong on every grid; submit --update recomputes those in doubt."
    ]


def independence(ds: xr.Dataset, accuracy: float) -> Finding:
    judged = [row for variable in quantities(ds) for row in _judged(ds, variable, accuracy)]
    if len(judged) > _MOST_VERDICTS:
        finding = _verdict_table(judged, accuracy)
    else:
        finding = Finding("Grid independence", [_verdict(row, accuracy) for row in judged])
    finding.sentences += _unchecked(ds, judged)
    return finding


def _error_sentences(ds: xr.Dataset, alone: bool) -> Iterator[str]:
    for row in _judged(ds, "error_l2", 1):
        finest = f"{row['value']:.3g} at M = {row['finest_M']:.0f}"
        own = ds.sel(problem=row["problem"])
        scale = float(own.solution_range.max().fillna(1)) if "solution_range" in ds else 1
        negligible = row["round_off"] or (own.error_l2.where(own.status == 1).max() < _NEGLIGIBLE * scale)
        if row["unresolved"]:
            yield f"{_subject(row)} is {finest}, but its order cannot be judged: {row['message']}."
        elif negligible or row["polluted"]:
            cause = "the scheme is all but exact here" if negligible else row["message"]
            yield from [f"{_subject(row)} is {finest}, and shows no order: {cause}."] * alone
        elif math.isnan(row["order"]):
            yield f"{_subject(row)} is {finest}: {row['message']}."
        elif row["slow"]:
            factor = rounded(2 ** min(2 / row["order"], 200))
            yield (
                f"{_subject(row)} falls slowly, at order {row['order']:.2f}, to {finest}: "
                f"halving it takes {factor} times the nodes, as at a strong singularity."
            )
        else:
            trend = f"falls at order {row['order']:.2f}," if row["order"] > 0 else "rises"
            yield noted(
                f"{_subject(row)} {trend} to {finest}", row["message"].removesuffix(", so the uncertainty is widened")
            )


def errors(ds: xr.Dataset, alone: bool) -> Finding:
    """Give the orders of accuracy. An error at the iteration's level is mentioned only if `alone` in the findings."""
    return Finding("Error against the exact solution", list(_error_sentences(ds, alone)))


def shapes(ds: xr.Dataset) -> Finding:
    optima = best_aspect(most_exact(ds, "error_mean"))
    sentences = [
        noted(
            f"With about {optima.nodes:,.0f} nodes, {row['problem']} has its least mean error, {row['error']:.3g}, "
            f"at M/N = {row['aspect']:.2f}",
            row["message"] or f"within 2% from {row['low']:.2f} to {row['high']:.2f}",
        )
        for row in rows(optima)
        if row["aspect"] > 0
    ]
    return Finding("Best shape of grid", sentences)
