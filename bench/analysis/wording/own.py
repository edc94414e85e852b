"""The finding on how the user's own methods compare with the best of the rest."""

from collections.abc import Iterator
from itertools import groupby

import xarray as xr

from bench.analysis.series import options_of
from bench.analysis.standings import Standing, standings
from bench.analysis.wording.finding import MOST_IN_HEADLINE, FigureRequest, Finding
from bench.analysis.wording.methods import iterations_text, why_unranked
from bench.analysis.wording.text import (
    Table,
    counted,
    grid_text,
    listed,
    seconds,
    span,
    stopping_text,
    times_text,
    trimmed,
)

_MOST_IN_FULL = 2
"""Up to this many standings each get a sentence. More are summed up for each method."""
_FAST_CYCLES = ("multigrid", "fmg", "multigrid(smoother=redblack)")
_HAS_CONVERGED = ("faster", "slower", "tied", "alone")


def verdict_text(standing: Standing) -> str:
    """Sum a standing up in a few words, for a table or a figure."""
    if standing.outcome == "faster":
        return f"{times_text(1 / standing.ratio)} as fast"
    if standing.outcome == "slower":
        return f"{times_text(standing.ratio)} as long"
    return {"tied": "too close to rank", "alone": "no other converged"}.get(standing.outcome, standing.outcome)


def _sentence(standing: Standing) -> str:
    own, rival = standing.own, standing.rival
    place = f"{own['problem']} at {grid_text(own)}"
    if standing.outcome not in _HAS_CONVERGED:
        happening = {"pending": "has not yet run", "skipped": "was skipped"}.get(standing.outcome)
        sentence = f"{own['method']} {happening or f'fails ({standing.outcome})'} on {place}"
        if rival is None:
            return f"{sentence}, and no other method has converged there."
        return f"{sentence}, which {rival['method']} solves in {seconds(rival['time'])}."

    work = f"{seconds(own['time'])} and {counted(own['iterations'], 'iteration')}"
    if rival is None:
        sentence = f"{own['method']} solves {place} in {work}, and no other method has converged there"
    else:
        relation = {
            "faster": f"is {verdict_text(standing)} as",
            "slower": f"takes {verdict_text(standing)} as",
            "tied": "cannot be told apart in time from",
        }[standing.outcome]
        sentence = (
            f"On {place}, {own['method']} {relation} {rival['method']}, the fastest of the rest: "
            f"{work}, against {seconds(rival['time'])} and {rival['iterations']:,.0f}"
        )
    if failure := standing.later_failure:
        sentence += f"; it fails ({failure['status']}) at {grid_text(failure)}"
    return f"{sentence}."


def _clauses(own: list[Standing]) -> Iterator[str]:
    """Count one method's problems by outcome."""

    def having(*outcomes: str) -> list[Standing]:
        return [standing for standing in own if standing.outcome in outcomes]

    def problems(chosen: list[Standing]) -> str:
        if len(chosen) == len(own):
            return f"all {len(own)} problems"
        if len(chosen) == 1:
            return chosen[0].own["problem"]
        return f"{len(chosen)} of {len(own)} problems"

    if faster := having("faster"):
        factors = sorted(1 / standing.ratio for standing in faster)
        yield f"is {span(map(times_text, factors))} as fast on {problems(faster)}"
    if slower := having("slower"):
        factors = sorted(standing.ratio for standing in slower)
        yield f"takes {span(map(times_text, factors))} as long on {problems(slower)}"
    if tied := having("tied"):
        yield f"is too close to rank on {problems(tied)}"
    if alone := having("alone"):
        yield f"is the only one to converge on {problems(alone)}"
    if skipped := having("skipped"):
        yield f"is skipped on {problems(skipped)}"
    if pending := having("pending"):
        yield f"has not yet run on {problems(pending)}"
    if failed := [standing for standing in own if standing.outcome not in (*_HAS_CONVERGED, "skipped", "pending")]:
        yield f"fails on {problems(failed)}"
    if limited := [standing for standing in own if standing.later_failure]:
        yield f"fails on the finer grids of {problems(limited)}"


def _summary(own: list[Standing]) -> str:
    if len(own) == 1:
        return _sentence(own[0])
    labels = {standing.own["method"] for standing in own}
    subject = labels.pop() if len(labels) == 1 else f"{own[0].family}, at its best setting,"
    grids = {grid_text(standing.own) for standing in own}
    place = f"at {grids.pop()}" if len(grids) == 1 else "on the largest grid that both solve"
    return f"Against the fastest of the rest {place}, {subject} {listed(_clauses(own), most=8)}."


def _table(found: list[Standing]) -> Table:
    table = [["method", "problem", "grid", "time", "iterations", "best of the rest", "its time", "outcome"]]
    for standing in found:
        own, rival = standing.own, standing.rival
        outcome = verdict_text(standing)
        if failure := standing.later_failure:
            outcome += f"; {failure['status']} at {grid_text(failure)}"
        has_converged = standing.outcome in _HAS_CONVERGED
        own_cells = [seconds(own["time"]), iterations_text(own)] if has_converged else ["", ""]
        rival_cells = [rival["method"], seconds(rival["time"])] if rival else ["", ""]
        table.append([own["method"], own["problem"], grid_text(own), *own_cells, *rival_cells, outcome])
    return trimmed(table, constant=("method",))


def _races_another_hierarchy(standing: Standing) -> bool:
    return "(smoother=" in standing.family and standing.rival is not None and standing.rival["method"] in _FAST_CYCLES


def against_the_rest(ds: xr.Dataset) -> Finding:
    """Compare each own method with the fastest other one. The dataset has one ω and one tolerance."""
    found = list(standings(ds))
    by_family = [list(own) for _, own in groupby(found, lambda standing: standing.family)]
    title = "Your method" if len(by_family) == 1 else "Your methods"
    if not found:
        return Finding(title, [])

    is_short = len(found) <= _MOST_IN_FULL
    sentences = list(map(_sentence, found) if is_short else map(_summary, by_family))
    headline = min(len(sentences), MOST_IN_HEADLINE)
    stopping = stopping_text(options_of(ds), ds.tolerance.values)
    sentences.append(f"All methods are run to {stopping}, and their times include their set-up.")
    if any(standing.outcome == "tied" for standing in found):
        sentences.append(why_unranked(ds))
    if any(map(_races_another_hierarchy, found)):
        sentences.append(
            "A smoother of your own runs in the textbook hierarchy, which is slower than that of plain multigrid. To "
            "compare smoothers alone, set it beside multigrid(smoother=gauss_seidel)."
        )
    has_ratios = len(found) > 1 and any(standing.outcome in ("faster", "slower", "tied") for standing in found)
    figure = FigureRequest("own_methods", found) if has_ratios else None
    return Finding(title, sentences, _table(found), headline, figure=figure)
