"""The finding on how the methods compare on each problem, from the races of `bench.analysis.races`."""

import math
from collections import Counter
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from bench.analysis.medians import REPEATS_FOR_INTERVAL
from bench.analysis.races import Race, all_runs, iterative, races
from bench.analysis.scaling import crossovers
from bench.analysis.series import Row, cost_variables, is_repeated, options_of, rows
from bench.analysis.wording.finding import MOST_IN_HEADLINE, MOST_ROWS, FigureRequest, Finding
from bench.analysis.wording.text import (
    Cells,
    Table,
    factor_text,
    grid_text,
    listed,
    number,
    pivot,
    seconds,
    span,
    stopping_text,
    times_text,
    trimmed,
)

_COMPARISON_TITLE = "Methods"
_MOST_COLUMNS = 12
"""The most problems that a table may have as its columns."""
_MOST_CROSSOVERS = 2
"""The most crossovers that are mentioned for one problem."""
MOST_RACES_IN_HEADLINE = 3
"""More races than this are summed up in one sentence."""
_MOST_LEADERS = 5
"""The most methods that are named as sharing the lead."""


def _place(race: Race) -> str:
    return f"On {race.problem} at {race.grid}"


def _time_sentence(race: Race) -> str:
    """Name the fastest method, or those that tie, and say how far behind the next is."""
    solved = race.solved
    front = race.front_runners
    first = solved.iloc[0]
    if len(solved) == 1:
        return f"{_place(race)}, only {first.method} converged, in {seconds(first.time)}."
    if len(front) > 1:
        names = listed(front.method, _MOST_LEADERS)
        sentence = f"{_place(race)}, {names} take {span(map(seconds, front.time))}, and are too close to rank"
    else:
        sentence = f"{_place(race)}, {first.method} is fastest ({seconds(first.time)})"
    if len(front) == len(solved):
        return f"{sentence}."
    following = solved.drop(front.index).iloc[0]
    joint = "; " if len(front) > 1 else ", and "
    sentence += f"{joint}{following.method} takes {times_text(following.time / first.time)} as long"
    if len(front) > 1:
        sentence += " as the fastest"
    if following.name in race.leaders.index:
        sentence += ", though noise could explain that"
    return f"{sentence}."


def _iteration_sentence(race: Race) -> str:
    """Give the range of the iterative methods' counts, or "" if there are not two of them."""
    runs = iterative(race.solved).sort_index()
    if len(runs) < 2:
        return ""
    fewest = runs[runs.iterations == runs.iterations.min()]
    most = runs[runs.iterations == runs.iterations.max()]
    if len(fewest) == len(runs):
        return f"{_place(race)}, {listed(runs.method)} each take {runs.iterations.iloc[0]:,.0f} iterations."
    subject = "the iterations" if len(runs) == len(race.solved) else "the counts of the iterative methods"
    return (
        f"{_place(race)}, {subject} run from {fewest.iterations.iloc[0]:,.0f} ({listed(fewest.method)}) "
        f"to {most.iterations.iloc[0]:,.0f} ({listed(most.method)})."
    )


def _race_sentence(race: Race, by_time: bool) -> str:
    if by_time:
        return _time_sentence(race)
    if sentence := _iteration_sentence(race):
        return sentence
    if len(race.solved) > 1:
        times = span(map(seconds, race.solved.time))
        return f"{_place(race)}, {listed(race.solved.method)} take {times}, which is too short to rank them."
    return f"{_place(race)}, only {race.solved.method.iloc[0]} converged."


def _summary(contests: list[Race], variable: str) -> str:
    """Name the methods that lead on the most of many problems."""
    leads: Counter[str] = Counter()
    for race in contests:
        solved = iterative(race.solved)
        is_fewest = solved.iterations == solved.iterations.min()
        leads.update(race.front_runners.method if variable == "time" else solved[is_fewest].method)
    if not leads:
        return "The times are too short to rank, and the methods are direct ones."
    most = max(leads.values())
    names = [method for method, count in leads.items() if count == most]
    share = f"all {most}" if most == len(contests) else f"{most} of the {len(contests)}"
    grids = {race.grid for race in contests}
    ending = f"{share} problems, " + (f"at {grids.pop()}" if len(grids) == 1 else "each on its largest grid")
    if variable == "time":
        verb = "is" if len(names) == 1 else "are each"
        return f"{listed(names)} {verb} fastest, or too close to the fastest to rank, on {ending}."
    verb = "takes" if len(names) == 1 else "each take"
    return f"{listed(names)} {verb} the fewest iterations on {ending}."


def _overtakings(race: Race, ds: xr.Dataset) -> Iterator[str]:
    if len(race.leaders) != 1:
        return
    winner = race.solved.method.iloc[0]
    found = [row for row in rows(crossovers(ds.sel(problem=[race.problem]))) if row["faster_above"] == winner]
    for row in found[:_MOST_CROSSOVERS]:
        yield (
            f"On {race.problem}, {winner} overtakes {row['faster_below']} near M = {row['size']:.0f} "
            f"(between {row['low']:.0f} and {row['high']:.0f})."
        )


def _absentees(found: list[Race]) -> Iterator[str]:
    absent = pd.concat([race.elsewhere for race in found]).query("status != 'skipped'")
    if len(absent):
        yield f"The ranking leaves out {listed(absent.method, _MOST_LEADERS)}, which the study runs on other grids."


def interval(task: Row) -> str:
    """Write the interval that `with_intervals` has given a task's time, or "" if it has none."""
    low = task.get("_time_low", math.nan)
    high = task.get("_time_high", math.nan)
    return "" if math.isnan(low) else f"{seconds(low)} to {seconds(high)}"


def iterations_text(task: Row) -> str:
    if task["status"] == "converged":
        return f"{task['iterations']:.0f}"
    if task["iterations_run"] >= 0:
        return f"{task['status']} at {task['iterations_run']:.0f}"
    return task["status"]


def _table_by_task(frame: pd.DataFrame, shows_times: bool) -> Table:
    headings = ["iterations", "time", "95% interval", "convergence factor", "iteration error"]
    table = [["problem", "method", "grid", "ω", *headings]]
    for task in frame.to_dict("records"):
        table.append(
            [
                task["problem"],
                task["method"],
                grid_text(task),
                number(task["omega_used"], ".5g"),
                iterations_text(task),
                seconds(task["time"]) if shows_times else "",
                interval(task) if shows_times else "",
                factor_text(task["convergence_factor"]),
                number(task.get("iteration_error", math.nan), ".1e"),
            ]
        )
    return trimmed(table)


def _table_by_method(found: list[Race], shows_times: bool) -> Table:
    """Lay many tasks out compactly, with a row for each method and a column for each problem."""
    grids = {race.problem: race.grid for race in found}
    cells: Cells = {(("grid",), problem): grid for problem, grid in grids.items()}
    for task in all_runs(found).to_dict("records"):
        text = task["status"]
        if text == "converged":
            text = f"{seconds(task['time'])} ({task['iterations']:.0f})" if shows_times else iterations_text(task)
        if task["status"] != "skipped" and grid_text(task) != grids[task["problem"]]:
            text += f" on {grid_text(task)}"
        cells[(task["method"],), task["problem"]] = text
    return pivot(["method"], cells)


def why_unranked(ds: xr.Dataset) -> str:
    """Say what it takes for two times to be ranked."""
    if is_repeated(ds):
        return "Times are ranked only if they differ by 20%, by 0.3 ms, and by more than their repeats scatter."
    remedy = f"repeats={REPEATS_FOR_INTERVAL} ranks closer times"
    return f"Single runs are ranked only if they differ twofold and by 10 ms; {remedy}."


def _timing_sentence(ds: xr.Dataset) -> str:
    if not is_repeated(ds):
        return f"These times are single runs; to publish times, set repeats={REPEATS_FOR_INTERVAL} and exclusive=True."
    if "_time_low" in ds:
        return f"Times are medians of {options_of(ds)['repeats']} runs."
    return f"Times are medians; a 95% interval for each takes repeats={REPEATS_FOR_INTERVAL} or more."


def comparison(ds: xr.Dataset, scanned: bool) -> Finding:
    """Set the methods side by side. The dataset has one ω and one tolerance.

    `scanned` says that it holds the best tasks of ω scans. Their times are shown only if they were repeated.
    """
    found = races(ds)
    frame = all_runs(found)
    if frame.query("status != 'pending'").method.nunique() < 2:
        return Finding(_COMPARISON_TITLE, [])
    shows_times = "time" in cost_variables(ds, scanned)
    contests = [race for race in found if len(race.runs) > 1 and len(race.solved)]
    by_time = shows_times and any(race.is_timed for race in contests)
    variable = "time" if by_time else "iterations"

    described = contests if len(contests) <= MOST_IN_HEADLINE else []
    sentences = [_race_sentence(race, by_time) for race in described]
    headline = len(sentences)
    if len(contests) > MOST_RACES_IN_HEADLINE:
        sentences.insert(0, _summary(contests, variable))
        headline = 1
    if not (by_time or any(map(_iteration_sentence, contests))):
        headline = 0  # That nothing can be ranked is no answer.
    if by_time:
        sentences += [sentence for race in described for sentence in _overtakings(race, ds)]
    if contests:
        sentences += _absentees(contests)

    # A compact table has no room for intervals, so it then waits until the long one would be cut.
    most_rows = MOST_ROWS if "_time_low" in ds else MOST_ROWS // 2
    is_compact = len(frame) > most_rows and 1 < len(found) <= _MOST_COLUMNS
    table = _table_by_method(found, shows_times) if is_compact else _table_by_task(frame, shows_times)
    setting = f"The methods are compared at {stopping_text(options_of(ds), ds.tolerance.values)}"
    sentences.append(f"{setting}, with each scan at its best ω." if scanned else f"{setting}.")
    if shows_times:
        sentences.append(_timing_sentence(ds))
    legend = ""
    if is_compact:
        legend = "Each time has its iterations in brackets." if shows_times else "The table gives the iterations."
    elif shows_times and "_time_low" in ds:
        legend = "Each interval runs between two of the repeats, and assumes no distribution."
    figure = FigureRequest("method_bars", contests, [variable], cost_variables(ds, scanned)) if contests else None
    return Finding(_COMPARISON_TITLE, sentences, table, headline, figure=figure, legend=legend)
