"""Findings on the error against an exact solution: its order, and how it depends on the shape of the grid.

In the helpers, a `row` is a verdict, as `bench.analysis.limits` defines it.
"""

import math

import numpy as np
import xarray as xr

from bench.analysis.aspect import best_aspect
from bench.analysis.directions import Effects, effects
from bench.analysis.limits import judged_ladders, subject_of, without_exact_problems
from bench.analysis.series import Row, at_tightest_tolerance, converged, most_accurate_series, rows
from bench.analysis.wording.finding import MOST_IN_HEADLINE, FigureRequest, Finding
from bench.analysis.wording.grids import values_by_grid
from bench.analysis.wording.text import dependence_text, noted, number, range_text, span, trimmed
from bench.text import rounded

_ORDER_TITLE = "Error against the exact solution"
_SHAPE_TITLE = "Best shape of grid"
_MOST_DOUBLINGS = 200
"""A cap on the power of two by which the nodes must grow, so that it cannot overflow."""


def _order_sentence(row: Row) -> str:
    subject = subject_of(row)
    finest = f"{row['value']:.3g} at M = {row['finest_M']:.0f}"
    if row["unresolved"]:
        return f"{subject} is {finest}, but its order cannot be judged: {row['message']}."
    if row["is_negligible"] or row["polluted"]:
        cause = "the scheme is all but exact here" if row["is_negligible"] else row["message"]
        return f"{subject} is {finest}, and shows no order: {cause}."
    if not row["shows_order"]:
        return f"{subject} is {finest}: {row['message']}."
    if row["slow"]:
        # The error goes as nodes^(-order / 2), so halving it takes 2^(2 / order) times the nodes.
        factor = rounded(2 ** min(2 / row["order"], _MOST_DOUBLINGS))
        return (
            f"{subject} falls slowly, at order {row['order']:.2f}, to {finest}: "
            f"halving it takes {factor} times the nodes, as at a strong singularity."
        )
    trend = f"falls at order {row['order']:.2f}," if row["order"] > 0 else "rises"
    caveat = row["message"].removesuffix(", so the uncertainty is widened")  # An error norm has no uncertainty.
    return noted(f"{subject} {trend} to {finest}", caveat)


def _many_orders(judged: list[Row]) -> Finding:
    """Give many orders as a table, under their range, and a sentence for each that is in doubt."""
    table = [["problem", "finest M", "error_l2", "order"]]
    for row in judged:
        order = f"{row['order']:.2f}" if row["shows_order"] else "none"
        table.append([row["case"], f"{row['finest_M']:.0f}", f"{row['value']:.3g}", order])
    orders = sorted(row["order"] for row in judged if row["shows_order"] and row["order"] > 0)
    share = f"all {len(judged)}" if len(orders) == len(judged) else f"{len(orders)} of {len(judged)}"
    headline = (
        [f"error_l2 falls at order {span(f'{order:.2f}' for order in orders)} on {share} problems."] if orders else []
    )
    doubts = [_order_sentence(row) for row in judged if row["message"] or not row["shows_order"]]
    return Finding(_ORDER_TITLE, headline + doubts, table, len(headline))


def orders(ds: xr.Dataset, alone: bool) -> Finding:
    """Give the orders of accuracy.

    An error that is negligible, or is swamped by iteration error, is mentioned only if this finding stands `alone`.
    """
    # Only the order and the flags are used, so the accuracy is arbitrary.
    judged = judged_ladders(ds, "error_l2", accuracy=1)
    if not alone:
        judged = [row for row in judged if row["unresolved"] or not (row["is_negligible"] or row["polluted"])]
    if len(judged) > MOST_IN_HEADLINE:
        finding = _many_orders(judged)
    else:
        finding = Finding(_ORDER_TITLE, list(map(_order_sentence, judged)), values_by_grid(judged, ".3g"), len(judged))
    if with_order := [row for row in judged if row["shows_order"]]:
        finding.figure = FigureRequest("convergence_curves", judged, [with_order[0]["variable"]])
    return finding


def shapes(ds: xr.Dataset) -> Finding:
    """Give the best M/N of each problem that ran on several shapes of about the same size."""
    ds = without_exact_problems(ds)
    optima = best_aspect(most_accurate_series(ds, "error_mean"))
    sentences = []
    table = [["problem", "best M/N", "within 2% for M/N", "mean error", "note"]]
    for optimum in rows(optima):
        if not optimum["aspect"] > 0:
            continue
        aspect = f"{optimum['aspect']:.2f}"
        error = f"{optimum['error']:.3g}"
        near = "" if math.isnan(optimum["low"]) else f"{optimum['low']:.2f} to {optimum['high']:.2f}"
        sentence = f"With about {optima.nodes:,.0f} nodes, {optimum['problem']} has its least mean error, {error}"
        sentences.append(noted(f"{sentence}, at M/N = {aspect}", optimum["message"] or f"within 2% from {near}"))
        table.append([optimum["problem"], aspect, near, error, optimum["message"]])
    figure = FigureRequest("aspect_curves", ds)
    if len(sentences) <= MOST_IN_HEADLINE:
        return Finding(_SHAPE_TITLE, sentences, headline=len(sentences), figure=figure)
    aspects = span(sorted((row[1] for row in table[1:]), key=float))
    summary = f"With about {optima.nodes:,.0f} nodes, the mean error is least at M/N = {aspects}, by problem."
    return Finding(_SHAPE_TITLE, [summary], trimmed(table), 1, figure=figure)


def _changes(found: Effects) -> str:
    factors = [span(number(each, ".3g") for each in np.sort(effect.after / effect.before)) for effect in found[:2]]
    return f"by {factors[0]} {range_text(found, 'M')}, and by {factors[1]} {range_text(found, 'N')}"


def against_M_and_N(ds: xr.Dataset, variable: str) -> Finding:
    """Say whether "error_mean" or "iterations" depends more on M or on N, if the grids vary each alone."""
    is_error = variable == "error_mean"
    if is_error:
        ds = without_exact_problems(ds)
        values = converged(most_accurate_series(at_tightest_tolerance(ds), variable), variable)
    else:
        values = converged(at_tightest_tolerance(ds), variable)
        values = values.where(values.max(("M", "N")) > 1)  # A direct solver's count says nothing.

    sentences = []
    # Most studies have one N for each M, and are passed over quickly.
    has_several_N = (values.count("N") > 1).any(("M", "omega", "tolerance"))
    for p, m in np.argwhere(has_several_N.values):
        found = effects(values[p, m, :, :, 0, 0].to_pandas())  # type: ignore[arg-type]
        if found is None:
            continue
        problem = values.problem.values[p]
        direction = dependence_text(found)
        changes = _changes(found)
        if is_error:
            sentences.append(f"The mean error of {problem} depends {direction}: it is multiplied {changes}.")
        else:
            subject = f"The iterations of {values.method.values[m]} on {problem}"
            sentences.append(f"{subject} depend {direction}: they are multiplied {changes}.")
    title = "The error, M and N" if is_error else "The iterations, M and N"
    headline = min(len(sentences), MOST_IN_HEADLINE)
    return Finding(title, sentences, headline=headline, figure=FigureRequest("heat_maps", ds, [variable]))
