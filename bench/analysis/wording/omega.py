"""Findings on ω scans: the best ω, how it moves with the tolerance and with M and N, and a model of it.

A `scan` is as `bench.analysis.scans` defines it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations

import numpy as np
import xarray as xr

from bench.analysis.directions import Effect, Effects, effects
from bench.analysis.scans import (
    at_one_tolerance,
    by_tolerance,
    grouped,
    is_at_lower_edge,
    is_below,
    is_located,
    judged_models,
    leading_scan,
    optima_by_grid,
)
from bench.analysis.series import Row
from bench.analysis.wording.finding import MOST_IN_HEADLINE, FigureRequest, Finding
from bench.analysis.wording.text import (
    Cells,
    Table,
    counted,
    dependence_text,
    grid_text,
    listed,
    noted,
    number,
    pivot,
    range_text,
    span,
    trimmed,
)
from bench.provenance import family

_BEST_TITLE = "Best ω"
_TOLERANCE_TITLE = "The best ω and the tolerance"
_SHAPE_TITLE = "The best ω, M and N"
_MODEL_TITLE = "The ω model"
_LOOSE_TOLERANCE = 1e-5
"""A tolerance this loose, or looser, can be met before the slowest mode matters."""
_WELL_BELOW = 1.25
"""An optimum is well below theory's if its distance from 2 surely exceeds theory's by this factor, which is tuned."""
_MOST_TOLERANCES = 5
"""The most tolerances that one sentence lists."""
_CELL_LEGEND = "Each best ω has its iterations in brackets."


def _subject(scan: Row) -> str:
    return f"{scan['method']} on {scan['problem']}"


def _optimum_text(scan: Row) -> str:
    """Write a scan's best ω. At the scan's edge, it is only a bound."""
    bound = ""
    if scan["at_edge"]:
        bound = "≤ " if is_at_lower_edge(scan) else "≥ "
    return f"{bound}{scan['omega_scan']:.6g}"


def _cell(scan: Row) -> str:
    return f"{_optimum_text(scan)} ({scan['iterations']:.0f})" if is_located(scan) else "not found"


def _below_theory(scan: Row) -> bool:
    return bool(2 - scan["high"] > _WELL_BELOW * (2 - scan["omega_theory"]))


# The best ω


def _best_sentence(scan: Row, names_tolerance: bool) -> str:
    sentence = (
        f"{_subject(scan)} is best at ω = {scan['omega_scan']:.6g} on {grid_text(scan)}, "
        f"with {counted(scan['iterations'], 'iteration')}"
    )
    if names_tolerance:
        sentence += f" at tolerance {scan['tolerance']:g}"
    if not math.isnan(scan["omega_theory"]):
        sentence += f"; theory gives {scan['omega_theory']:.4f}"
    return noted(sentence, scan["message"])


def _range_sentence(leading: list[Row]) -> str:
    low, *_, high = sorted(leading, key=lambda scan: scan["omega_scan"])
    tolerances = listed(f"{scan['tolerance']:g}" for scan in leading)
    sentence = (
        f"Over {len(leading)} pairs of a problem and a method, each on its finest grid and at tolerance {tolerances}, "
        f"the best ω runs from {_optimum_text(low)} ({_subject(low)}) to {_optimum_text(high)} ({_subject(high)})"
    )
    edge_count = sum(scan["at_edge"] for scan in leading)
    return noted(
        sentence, f"for {edge_count} of them it is at the scan's edge, so extend the scan" if edge_count else ""
    )


def _why_below_theory(leading: list[Row]) -> Iterator[str]:
    """Give each reason, once, why some optima lie well below theory's, other than a loose tolerance."""
    below = [scan for scan in leading if _below_theory(scan)]
    if any(family(scan["method"]) == "cg" for scan in below):
        yield "For CG, theory's ω minimises the condition number, and a smaller one clusters the eigenvalues better."
    tight = [scan for scan in below if family(scan["method"]) != "cg" and scan["tolerance"] < _LOOSE_TOLERANCE]
    if tight:
        yield f"Theory's ω is set by the slowest mode, which {listed(map(_subject, tight))} probably leaves unexcited."


def _why_loose_is_lower(scans: list[Row]) -> Iterator[str]:
    loose = [scan for scan in scans if scan["tolerance"] >= _LOOSE_TOLERANCE and family(scan["method"]) != "cg"]
    by_looseness = grouped(filter(_below_theory, loose), "tolerance")
    if by_looseness:
        lower = max(by_looseness, key=lambda group: group[0]["tolerance"])
        yield (
            f"At {lower[0]['tolerance']:g}, a smaller ω wins than theory's for {listed(map(_subject, lower))}, on one "
            "grid or more: so loose a tolerance is met before the slowest mode matters."
        )


def _repeated_methods(scans: list[Row]) -> Iterator[str]:
    for method, name in {scan["method"]: scan["name"] for scan in scans}.items():
        if name != method:
            others = name.removeprefix(f"{method} = ").split(" = ")
            verb = "makes" if len(others) == 1 else "make"
            yield f"{listed(others)} {verb} the same iterates as {method}, whose results therefore stand for all."


def _table(scans: list[Row]) -> Table:
    table = [["problem", "method", "grid", "tolerance", "best ω", "iterations", "lies between", "theory", "note"]]
    for scan in scans:
        table.append(
            [
                scan["problem"],
                scan["method"],
                grid_text(scan),
                f"{scan['tolerance']:g}",
                _optimum_text(scan) if is_located(scan) else "",
                number(scan["iterations"], ".0f"),
                "" if math.isnan(scan["low"]) else f"{scan['low']:.6g} and {scan['high']:.6g}",
                number(scan["omega_theory"], ".4f"),
                scan["message"],
            ]
        )
    return trimmed(table)


def best(scans: list[Row], lists_every_grid: bool) -> Finding:
    """Give each problem and method's best ω, at one tolerance. Without `lists_every_grid`, only on the finest grid."""
    if not scans:
        return Finding(_BEST_TITLE, [])
    groups = at_one_tolerance(scans)
    leading = [leading_scan(group) for group in groups]
    located = list(filter(is_located, leading))
    if len(located) > MOST_IN_HEADLINE:
        sentences = [_range_sentence(located)]
    else:
        names_tolerance = len(grouped(scans, "tolerance")) > 1
        sentences = [_best_sentence(scan, names_tolerance) for scan in located]
    if not sentences:
        sentences = [f"No best ω can be given: {leading[0]['message']}."]
    headline = len(sentences)

    sentences += _repeated_methods(scans)
    sentences += _why_below_theory(located)
    if not by_tolerance(scans):
        sentences += _why_loose_is_lower(scans)
    listed_scans = [scan for group in groups for scan in group] if lists_every_grid else leading
    return Finding(_BEST_TITLE, sentences, _table(listed_scans), headline, figure=FigureRequest("omega_curves", groups))


# The tolerance


def _trend(series: list[Row]) -> str:
    """Say how the best ω moves along scans at ever tighter tolerances."""
    if is_below(series[0], series[-1]):
        return "rises"
    if is_below(series[-1], series[0]):
        return "falls"
    if any(is_below(first, second) for first, second in permutations(series, 2)):
        return "moves up and down"
    if any(scan["at_edge"] for scan in series):
        return "cannot be followed beyond the scan's edge"
    return "moves by no more than the scan can resolve"


def _tolerance_sentence(series: list[Row]) -> str:
    shown = series if len(series) <= _MOST_TOLERANCES else [series[0], series[-1]]
    values = listed((f"{_optimum_text(scan)} at {scan['tolerance']:g}" for scan in shown), _MOST_TOLERANCES)
    return (
        f"As the tolerance tightens, the best ω of {_subject(series[0])} at {grid_text(series[0])} "
        f"{_trend(series)}: it is {values}."
    )


def _tolerance_summary(found: list[list[Row]]) -> str:
    trends = [_trend(series) for series in found]
    clauses = [f"{trend} for {trends.count(trend)}" for trend in dict.fromkeys(trends)]
    tolerances = sorted({scan["tolerance"] for series in found for scan in series}, reverse=True)
    return (
        f"As the tolerance tightens from {span(f'{tolerance:g}' for tolerance in tolerances)}, the best ω "
        f"{listed(clauses)} of the {len(found)} pairs of a problem and a method."
    )


def _cost_of_loose_optimum(found: list[list[Row]]) -> Iterator[str]:
    """Say, for the worst case, what it costs to tune ω at the loosest tolerance and then solve to the tightest."""
    costs = []
    for loosest, *_, tightest in found:
        counts = tightest["counts"][tightest["omegas"] == loosest["omega_scan"]]
        if len(counts) and (is_below(loosest, tightest) or is_below(tightest, loosest)):
            costs.append((counts[0] / tightest["iterations"], counts[0], loosest, tightest))
    if costs:
        _, count, loosest, tightest = max(costs, key=lambda cost: cost[0])
        yield (
            f"So tune ω at the tolerance that you will use: with the best ω for {loosest['tolerance']:g}, "
            f"{_subject(loosest)} takes {count:,.0f} iterations to reach {tightest['tolerance']:g}, "
            f"against {tightest['iterations']:,.0f}."
        )


def against_tolerance(scans: list[Row]) -> Finding:
    """Say how the best ω moves with the tolerance."""
    found = by_tolerance(scans)
    if not found:
        return Finding(_TOLERANCE_TITLE, [])
    sentences = [_tolerance_summary(found)] if len(found) > 2 else [_tolerance_sentence(series) for series in found]
    headline = len(sentences)
    sentences += [*_why_loose_is_lower(scans), *_cost_of_loose_optimum(found)]

    cells: Cells = {
        ((scan["problem"], scan["method"], grid_text(scan)), f"at {scan['tolerance']:g}"): _cell(scan) for scan in scans
    }
    columns = [f"at {tolerance:g}" for tolerance in sorted({scan["tolerance"] for scan in scans}, reverse=True)]
    table = pivot(["problem", "method", "grid"], cells, columns)
    figure = FigureRequest("omega_by_tolerance", found)
    return Finding(_TOLERANCE_TITLE, sentences, table, headline, figure=figure, legend=_CELL_LEGEND)


# M against N


def _movement(found: list[Effect]) -> str:
    """Say how far some optima move. The effects are on 2 - ω."""
    moves = np.concatenate([effect.before - effect.after for effect in found]).round(9) + 0.0
    verb = "rises by"
    if moves.max() <= 0 < -moves.min():
        verb, moves = "falls by", 0.0 - moves
    elif moves.min() < 0:
        verb = "changes by"
    amount = span(f"{move:.3g}" for move in np.sort(moves))
    if amount.startswith("0 to "):
        amount = f"at most {moves.max():.3g}"
    return f"{verb} {amount}" if moves.any() else "does not move"


def _direction_sentences(groups: list[list[Row]], found: list[Effects]) -> Iterator[str]:
    """Yield one sentence for all the methods on a problem whose optima behave alike."""
    alike = defaultdict(list)
    for group, each in zip(groups, found, strict=True):
        is_resolved = any(is_below(first, second) for first in group for second in group)
        verdict = f"depends {dependence_text(each)}"
        if not is_resolved:
            verdict = "moves with M and N by no more than the scan can resolve"
        alike[group[0]["problem"], verdict, range_text(each, "M"), range_text(each, "N")].append(
            (group[0]["method"], each)
        )
    for (problem, verdict, along_M, along_N), members in alike.items():
        methods = listed(method for method, _ in members)
        with_M = _movement([each.of_M for _, each in members])
        with_N = _movement([each.of_N for _, each in members])
        yield f"On {problem}, the best ω of {methods} {verdict}: {along_M} it {with_M}, and {along_N} it {with_N}."


def against_M_and_N(scans: list[Row]) -> Finding:
    """Say whether the best ω depends more on M or on N, if the grids vary each alone."""
    groups = []
    found = []
    for group in at_one_tolerance(scans):
        # The iterations go as 1 / (2 - ω), so it is the ratio of that distance which matters.
        if each := effects(2 - optima_by_grid(group)):
            groups.append(group)
            found.append(each)
    if not found:
        return Finding(_SHAPE_TITLE, [])
    sentences = list(_direction_sentences([list(filter(is_located, group)) for group in groups], found))
    headline = min(len(sentences), MOST_IN_HEADLINE)

    every_scan = [scan for group in at_one_tolerance(scans) for scan in group]
    cells: Cells = {
        ((scan["problem"], scan["method"], str(scan["M"])), f"N = {scan['N']}"): _cell(scan) for scan in every_scan
    }
    columns = [f"N = {N}" for N in sorted({scan["N"] for scan in every_scan})]
    table = pivot(["problem", "method", "M"], cells, columns)
    figure = FigureRequest("omega_by_grid", groups)
    return Finding(_SHAPE_TITLE, sentences, table, headline, figure=figure, legend=_CELL_LEGEND)


# The model


def model(ds: xr.Dataset) -> Finding:
    """Give the coefficients of the model of ω, wherever the scans determine them well enough."""
    fits = [fit for fit in judged_models(ds) if fit["is_quoted"]]
    if not fits:
        return Finding(_MODEL_TITLE, [])
    table = [["problem", "method", "grids", "α", "β"]]
    for fit in fits:
        alpha = f"{fit['alpha']:.3f} ± {fit['alpha_error']:.3f}"
        beta = f"{fit['beta']:z.4f} ± {fit['beta_error']:.4f}"
        table.append([fit["problem"], fit["method"], fit["ladder"], alpha, beta])

    shapes = listed(fit["ladder"] for fit in fits)
    alphas = span(f"{alpha:.3g}" for alpha in sorted(fit["alpha"] for fit in fits))
    sizes = span(f"{M:.0f}" for M in sorted(M for fit in fits for M in fit["M"]))
    sentences = [
        f"On other grids with {shapes}, take ω from 2/ω - 1 = α sin(π/M) + β, with α = {alphas}, as tabulated.",
        f"The model holds only for {shapes}. It was fitted from M = {sizes}, at tolerance {fits[0]['tolerance']:g}, "
        "and the errors are standard errors.",
    ]
    table = trimmed(table, constant=("grids",))
    return Finding(_MODEL_TITLE, sentences, table, 1, figure=FigureRequest("omega_model", fits))
