"""What a study shows about its methods: how they compare, and how their cost grows."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bench.analysis import noise
from bench.analysis.profiles import performance_profile
from bench.analysis.races import Race, races, side_by_side
from bench.analysis.scaling import crossovers, power_law
from bench.analysis.series import converged, rows
from bench.analysis.wording.text import MOST_ROWS, Finding, listed, number, seconds, trimmed

_MOST_COLUMNS = 12
_WIDEST = 0.5
"""An interval of more than this either side of an exponent says nothing."""


def _race(race: Race, ds: xr.Dataset) -> Iterator[str]:
    first, second = race.runs.iloc[0], race.runs.iloc[1]
    place = f"On {race.problem} at {race.M} × {race.N}"
    if race.leaders > 1 and not noise.measurable(first.time, first.time_spread):
        return
    if race.leaders > 1:
        yield f"{place}, {listed(race.runs.method[: race.leaders])} lead in time, too close to rank."
        return
    ratio = second.time / first.time
    yield f"{place}, {first.method} is fastest ({seconds(first.time)}), and {second.method} takes {ratio:.3g}× as long."
    yield from [
        f"On {race.problem}, {first.method} overtakes {row['faster_below']} near M = {row['size']:.0f} "
        f"(between {row['low']:.0f} and {row['high']:.0f})."
        for row in rows(crossovers(ds.sel(problem=[race.problem])))
        if row["faster_above"] == first.method
    ][:2]


def _factor(value: float) -> str:
    """Write a convergence factor with two digits of its distance from 1."""
    return number(value, f".{min(1 - math.floor(math.log10(1 - value)), 10)}f" if 0.5 < value < 1 else ".2g")


def interval(task: Any) -> str:
    low, high = task.get("_time_low", math.nan), task.get("_time_high", math.nan)
    return f"{seconds(low)} to {seconds(high)}" if low == low else ""


def _fewest(frame: Any) -> Iterator[str]:
    for problem, runs in frame[frame.iterations > 1].groupby("problem", sort=False):
        if len(runs) > 1 and runs.M.nunique() == runs.N.nunique() == 1 and runs.iterations.nunique() > 1:
            least, most = (runs[runs.iterations == count] for count in (runs.iterations.min(), runs.iterations.max()))
            yield (
                f"On {problem} at {runs.M.iloc[0]} × {runs.N.iloc[0]}, the iterations run from "
                f"{least.iterations.iloc[0]:,.0f} ({listed(least.method)}) "
                f"to {most.iterations.iloc[0]:,.0f} ({listed(most.method)})."
            )


def _crossed(frame: Any) -> list[list[str]]:
    """Lay a broad race out with a row for each method, and a column for each problem."""
    grids = frame.assign(grid=frame.M.astype(str) + " × " + frame.N.astype(str))
    usual = grids.groupby("problem", sort=False).grid.agg(lambda grid: grid.mode()[0])
    cells = {
        (task.method, task.problem): (
            f"{seconds(task.time)} ({task.iterations:.0f})" if task.status == "converged" else task.status
        )
        + f" on {task.grid}" * (task.grid != usual[task.problem])
        for task in grids.itertuples()
    }
    rows = [
        [method, *(cells.get((method, problem), "") for problem in usual.index)] for method in frame.method.unique()
    ]
    return [["method", *usual.index], ["grid", *usual], *rows]


def comparison(ds: xr.Dataset, scanned: bool) -> Finding:
    """Set the methods side by side. The dataset has one ω and one tolerance."""
    frame = side_by_side(ds)
    if frame.method.nunique() < 2:
        return Finding("Methods", [])
    timed = not scanned or bool(ds.time_spread.notnull().any())
    table = [["problem", "method", "grid", "ω", "iterations", "convergence factor", "iteration error", "time"]]
    table[0].append("95% interval")
    for task in frame.to_dict("records"):
        count = f"{task['iterations']:.0f}" if task["status"] == "converged" else task["status"]
        if task["status"] != "converged" and task["iterations_run"] >= 0:
            count += f" at {task['iterations_run']:.0f}"
        table.append([
            task["problem"], task["method"], f"{task['M']} × {task['N']}", number(task["omega_used"], ".5g"), count,
            _factor(task["convergence_factor"]), number(task.get("iteration_error", math.nan), ".1e"),
            seconds(task["time"]) * timed, interval(task),
        ])  # fmt: skip
    sentences = [sentence for race in races(ds) for sentence in _race(race, ds)] if timed else []
    sentences = sentences or list(_fewest(frame))
    by_error = json.loads(ds.attrs.get("options", "{}")).get("criterion") == "error"
    basis = f"The table is at {'an iteration error' if by_error else 'a tolerance'} of {ds.tolerance.item():g}"
    sentences.append(basis + ", with each scan at its best ω." if scanned else basis + ".")
    if timed and ds.time_spread.isnull().all():
        sentences.append("These times are single runs; to publish times, set repeats=5 and exclusive=True.")
    elif timed:
        sentences.append(
            "Times are medians; each interval runs between two of the repeats, and assumes no distribution."
            if "_time_low" in ds
            else "Times are medians; a 95% interval for each takes repeats=6 or more."
        )
    if len(frame) > MOST_ROWS and timed and frame.problem.nunique() <= _MOST_COLUMNS:
        sentences.append("Iterations are in brackets; export lists every task in full.")
        return Finding("Methods", sentences, _crossed(frame))
    return Finding("Methods", sentences, trimmed(table))


def profile(ds: xr.Dataset) -> Finding:
    """Sum up a race over many problems. The dataset has one ω."""
    if min(ds.sizes["problem"], ds.sizes["method"]) < 3 or ds.time_spread.isnull().all():
        return Finding("Performance profile", [])
    found = performance_profile(ds)
    if found.cases < 6:
        return Finding("Performance profile", [])
    shares = found.share.sel(ratio=[1, 2, 10], method="ffill").values
    table = [["method", "solved", "fastest", "within 2×", "within 10×"]]
    order = np.lexsort((-found.solved.values, *(-shares[:, [2, 1]].T)))
    table += [[found.method.values[k], *(f"{x:.0%}" for x in (found.solved.values[k], *shares[k]))] for k in order]
    leaders = found.method.values[shares[:, 1] == shares[:, 1].max()]
    sentences = [
        f"Of {found.cases:,} cases (problem, grid and tolerance), the most are solved within twice the best time by "
        f"{listed(leaders)}: {shares[:, 1].max():.0%}. A method that fails or does not apply has not solved the case."
    ]
    return Finding("Performance profile", sentences, table)


def _exponent(row: dict[str, Any] | None) -> str:
    if row is None or row["points"] < 3:
        return ""
    margin = row["high"] - row["exponent"]
    return f"{row['exponent']:z.2f} ± {margin:.2f}" if margin <= _WIDEST else f"about {row['last_exponent']:z.1f}"


def growth(ds: xr.Dataset, scanned: bool) -> Finding:
    """Give the power laws. Those of time are left out unless it was measured above the noise on three grids."""
    timed = noise.measurable(converged(ds, "time").values, ds.time_spread.values)
    timed &= not scanned or ds.time_spread.notnull().values
    counts = power_law(ds, "iterations").drop_dims("size")
    laws = power_law(ds.assign(time=ds.time.where(timed)), "time").drop_dims("size")
    times = {(row["problem"], row["method"], row["ladder"]): row for row in rows(laws) if row["points"] >= 3}
    direct = (converged(ds, "iterations").max(("M", "N", "omega", "tolerance")) <= 1).to_pandas()
    table = [["problem", "method", "grids", "iterations ∝ M^", "time ∝ M^", "time is asymptotic"]]
    overhead = False
    for row in (row for row in rows(counts) if row["points"] >= 3):
        key = (row["problem"], row["method"], row["ladder"])
        time, settled = times.get(key), ""
        if time:
            slow = "overhead" in time["message"]
            overhead |= slow
            settled = "yes" if time["asymptotic"] else f"no: expect {time['least_exponent']:.1f}" if slow else "not yet"
        if time or not direct.loc[key[:2]]:
            table.append([*key, "" if direct.loc[key[:2]] else _exponent(row), _exponent(time), settled])
    if len(table) == 1:
        return Finding("Growth of cost", [])
    sentences = ["Fitted exponents, with 95% intervals."]
    if any(cell.startswith("about") for line in table for cell in line[3:]):
        sentences[0] += " Where the slope is still changing, the last one is given."
    ran = converged(ds, "iterations").notnull()
    earlier = ds.unresolved.isnull() if "unresolved" in ds else ran & False
    if ((ran & earlier).any(("M", "N")) & (ran & ~earlier).any(("M", "N"))).any():
        sentences.append("Some grids were run by an earlier release, whose solvers differ; --rerun makes all alike.")
    if overhead:
        sentences.append(
            "Time cannot grow more slowly than nodes × iterations; where it seems to, overhead still counts."
        )
    return Finding("Growth of cost", sentences, trimmed(table, ("grids",)))
