"""Say what a dataset shows, in sentences and small tables of plain text."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bench.analysis.convergence import ERRORS, best_aspect, grid_convergence
from bench.analysis.omega import at_best_omega, fit_omega_model, optimal_omega
from bench.analysis.scaling import crossovers, power_law
from bench.analysis.series import converged, rows
from bench.store.reader import complete, takes_omega, tasks

_MOST_SENTENCES, _MOST_VERDICTS, _MOST_ROWS = 16, 10, 60
_SHAPE = "Best shape of grid"


@dataclass
class Finding:
    """One topic. The table's first row is its header."""

    title: str
    sentences: list[str]
    table: list[list[str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if (extra := len(self.sentences) - _MOST_SENTENCES) > 1:
            self.sentences[_MOST_SENTENCES:] = [
                f"{extra} more such findings are left out; bench.analysis has them all."
            ]
        if (extra := len(self.table) - 1 - _MOST_ROWS) > 0:
            del self.table[_MOST_ROWS + 1 :]
            self.sentences.append(f"The table leaves out {extra:,} more rows.")


def number(value: float, form: str = ".4g") -> str:
    return "" if math.isnan(value) else format(value, form)


def quantities(ds: xr.Dataset) -> list[str]:
    return [name for name in json.loads(ds.attrs.get("quantities", "[]")) if name in ds]


def is_scan(ds: xr.Dataset) -> bool:
    return bool(ds.omega.notnull().sum() > 1 and takes_omega(ds).any())


def _subject(row: dict[str, Any], ds: xr.Dataset) -> str:
    ladder = f", {row['ladder']}" if row.get("ladder", "N = M") != "N = M" else ""
    tolerance = f", tolerance {row['tolerance']:g}" if ds.sizes["tolerance"] > 1 else ""
    return f"{row['method']} on {row['problem']}{ladder}{tolerance}"


def _noted(sentence: str, message: str) -> str:
    return f"{sentence} ({message})." if message else f"{sentence}."


def _omega(ds: xr.Dataset) -> Iterator[Finding]:
    table = [["problem", "method", "grid", "tolerance", "best ω", "iterations", "refined", "theory", "note"]]
    optima = optimal_omega(ds.isel({"method": takes_omega(ds)}))
    found = [row for row in rows(optima) if row["points"] or row["message"]]
    for row in found:
        refined = "" if math.isnan(row["uncertainty"]) else f"{row['omega']:.4f} ± {row['uncertainty']:.4f}"
        table.append([
            row["problem"], row["method"], f"{row['M']} × {row['N']}", f"{row['tolerance']:g}",
            number(row["omega_scan"], ".6g"), number(row["iterations"], ".0f"), refined,
            number(row["omega_theory"], ".4f"), row["message"],
        ])  # fmt: skip
    sentences = []
    for row in {(r["problem"], r["method"]): r for r in found if r["omega_scan"] > 0}.values():
        sentence = (
            f"{_subject(row, ds)} is best at ω = {row['omega_scan']:.6g} on {row['M']} × {row['N']}, "
            f"with {row['iterations']:.0f} iterations"
        )
        if not math.isnan(row["omega_theory"]):
            sentence += f"; theory gives {row['omega_theory']:.4f}"
            if 2 - row["high"] > 1.25 * (2 - row["omega_theory"]):
                sentence += ", which is set by the slowest mode, so these data probably leave that mode unexcited"
        sentences.append(_noted(sentence, row["message"]))
    yield Finding("Best ω", sentences or ["No scan has enough converged points to locate the best ω."], _trimmed(table))
    fits = [
        f"{_subject(row, ds)}: 2/ω - 1 = α sin(π/M) + β with α = {row['alpha']:.3f} ± {row['alpha_error']:.3f} "
        f"and β = {row['beta']:z.4f} ± {row['beta_error']:.4f}."
        for row in rows(fit_omega_model(ds))
        if row["points"] >= 3
    ]
    yield Finding("The ω model", fits)


def _trimmed(table: list[list[str]]) -> list[list[str]]:
    """Drop the empty columns, and a tolerance that never varies."""
    columns = [c for c in zip(*table, strict=True) if any(c[1:]) and (c[0] != "tolerance" or len(set(c[1:])) > 1)]
    return [list(row) for row in zip(*columns, strict=True)]


def most_exact(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """Keep one series a problem: the method and tolerance with the most grids, then the least residual."""
    counts = converged(ds, variable).count(("M", "N"))
    score = counts + 1 / (2 + np.log1p(1e18 * converged(ds, "residual").max(("M", "N")).fillna(1)))
    best = ds.isel(score.argmax(("method", "omega", "tolerance")))  # type: ignore[arg-type]
    return complete(best.drop_vars(["method", "omega", "tolerance"]))


def _verdict(row: dict[str, Any], variable: str) -> str:
    subject = f"{variable} of {row['problem']}" + (f" ({row['ladder']})" if row["ladder"] != "N = M" else "")
    finest = f"M = {row['finest_M']:.0f}"
    if row["round_off"] or math.isnan(row["order"]):
        return f"{subject} is {row['value']:.6g} at {finest}: {row['message']}."
    if variable in ERRORS:
        return _noted(f"{subject} falls at order {row['order']:.2f}, to {row['value']:.3g} at {finest}", row["message"])
    verdict = f"not yet grid independent to 1% at {finest}"
    if row["grid_independent"]:
        verdict = f"grid independent to 1% from M = {row['coarsest_M']:.0f}"
    elif row["needed_M"] > 0:
        verdict += f", and needs about M = {float(format(row['needed_M'], '.2g')):.0f}"
    return _noted(
        f"{subject} is {verdict}: it is {row['value']:.6g} at {finest} with a GCI of {100 * row['gci_fine']:.2g}%, "
        f"and tends to {row['extrapolated']:.6g} at order {row['order']:.2f}",
        row["message"],
    )


def _verdict_table(judged: list[tuple[dict[str, Any], str]]) -> Finding:
    table = [["problem", "variable", "finest M", "value", "limit", "order", "GCI", "1% from M", "note"]]
    for row, variable in judged:
        estimates = [number(row["extrapolated"], ".6g"), number(row["order"], ".2f"), ""]
        if variable not in ERRORS and not math.isnan(row["gci_fine"]):
            estimates[2] = f"{100 * row['gci_fine']:.2g}%"
        enough = "" if variable in ERRORS else number(row["coarsest_M"], ".0f") or "not yet"
        table.append(
            [
                row["problem"],
                variable,
                f"{row['finest_M']:.0f}",
                f"{row['value']:.6g}",
                *estimates,
                enough,
                row["message"],
            ]
        )
    asked = [row for row, variable in judged if variable not in ERRORS]
    summary = f"{sum(row['grid_independent'] for row in asked)} of {len(asked)} quantities are grid independent to 1%."
    short = [
        _verdict(row, variable) for row, variable in judged if variable not in ERRORS and not row["grid_independent"]
    ]
    return Finding("Grid independence", [summary, *short[:4]] if asked else [], _trimmed(table))


def _grids(ds: xr.Dataset, scanned: bool) -> Iterator[Finding]:
    judged = []
    for variable in ("error_l2", *quantities(ds)):
        found = [row for row in rows(grid_convergence(most_exact(ds, variable), variable)) if row["points"] >= 3]
        longest = {row["problem"]: row["points"] for row in sorted(found, key=lambda row: row["points"])}
        judged += [(row, variable) for row in found if row["points"] == longest[row["problem"]]]
    optima = best_aspect(most_exact(ds, "error_mean"))
    shapes = [_shape(row, optima.nodes) for row in rows(optima) if row["aspect"] > 0]
    grids_a_problem = converged(ds, "iterations").count(("M", "N")).max()
    if len(judged) > _MOST_VERDICTS:
        yield _verdict_table(judged)
    elif judged or scanned or shapes or grids_a_problem == 1:
        yield Finding("Grid independence", [_verdict(*entry) for entry in judged])
    else:
        needs = "it takes an error or a quantity on 3 converged grids of one shape"
        yield Finding("Grid independence", [f"Grid independence cannot be judged: {needs}."])
    yield Finding(_SHAPE, shapes)


def _shape(row: dict[str, Any], nodes: float) -> str:
    return _noted(
        f"With about {nodes:,.0f} nodes, {row['problem']} has its least mean error, {row['error']:.3g}, "
        f"at M/N = {row['aspect']:.2f}",
        row["message"] or f"within 2% from {row['low']:.2f} to {row['high']:.2f}",
    )


def _exponent(row: dict[str, Any] | None) -> str:
    if row is None or row["points"] < 3:
        return ""
    return f"{row['exponent']:z.2f} ± {row['high'] - row['exponent']:.2f}"


def _race(ds: xr.Dataset) -> Iterator[str]:
    """Name the fastest method on each problem's largest shared grid, and where it takes the lead."""
    for problem, runs in tasks(ds).query("status == 'converged'").groupby("problem", sort=False):
        runs = runs[runs.groupby(["M", "N"]).method.transform("size") > 1]
        if not len(runs):
            continue
        M, N = runs.loc[(runs.M * runs.N).idxmax(), ["M", "N"]]
        first, second = runs[(runs.M == M) & (runs.N == N)].nsmallest(2, "time").itertuples()
        place, ratio = f"On {problem} at {M} × {N}, {first.method}", second.time / first.time
        noise = 2 * (first.time_spread + second.time_spread) / first.time
        if ratio < (2 if math.isnan(noise) else 1 + max(noise, 0.1)):
            yield f"{place} ({first.time:.3g} s) and {second.method} ({second.time:.3g} s) lead, too close to rank."
            continue
        yield f"{place} is fastest ({first.time:.3g} s), and {second.method} takes {ratio:.3g}× as long."
        if math.isnan(noise):  # single runs cannot place a crossover
            continue
        yield from [
            f"On {problem}, {first.method} overtakes {row['faster_below']} near M = {row['size']:.0f} "
            f"(between {row['low']:.0f} and {row['high']:.0f})."
            for row in rows(crossovers(ds.sel(problem=[problem])))
            if row["faster_above"] == first.method
        ][:2]


def _cost(ds: xr.Dataset, scanned: bool) -> Finding:
    tightest = ds.isel(tolerance=[int(ds.tolerance.values.argmin())])
    table = [["problem", "method", "grids", "iterations ∝ M^", "time ∝ M^", "time, last step", "time is asymptotic"]]
    laws = [power_law(tightest, variable).drop_dims("size") for variable in ("iterations", "time")]
    counts = {(row["problem"], row["method"], row["ladder"]): row for row in rows(laws[0])}
    for time in (row for row in rows(laws[1]) if row["points"] >= 3):
        key = (time["problem"], time["method"], time["ladder"])
        settled = "yes" if time["asymptotic"] else "not yet"
        table.append([*key, _exponent(counts.get(key)), _exponent(time), f"{time['last_exponent']:.2f}", settled])
    sentences = list(_race(tightest))
    if len(table) > 1:
        basis = ", at the best scanned ω" * scanned + f", to a tolerance of {tightest.tolerance.item():g}"
        sentences.append(f"The table gives fitted exponents with 95% intervals{basis}.")
    if sentences and tightest.time_spread.isnull().all():
        sentences.append("These times are single runs; to publish times, set repeats=5 and exclusive=True.")
    return Finding("Cost", sentences, _trimmed(table))


def _results(ds: xr.Dataset) -> Finding:
    """List a study that is too small for any fit, task by task."""
    frame, names = tasks(ds), ["iterations_run", "time", "error_max", *quantities(ds)]
    table = [["problem", "method", "grid", "ω", "tolerance", "status", "iterations", "time (s)", *names[2:]]]
    for task in frame.head(_MOST_ROWS + 1).to_dict("records"):
        answers = [
            number(task[name], ".6g" if name != "time" else ".3g")
            if task["status"] == "converged" or name == names[0]
            else ""
            for name in names
        ]
        grid, omega = f"{task['M']} × {task['N']}", number(task["omega_used"], ".5g")
        table.append([task["problem"], task["method"], grid, omega, f"{task['tolerance']:g}", task["status"], *answers])
    return Finding("Results", [], _trimmed(table) if len(frame) <= _MOST_ROWS else [])


def findings(ds: xr.Dataset) -> list[Finding]:
    """Return the findings that suit a dataset, the study's own question first."""
    ds = complete(ds)
    counts = tasks(ds).status.value_counts()
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    sentences = [f"Of {counts.sum():,} tasks: {tally}. Only converged tasks count below."]
    if "pending" in counts:
        sentences.append("The study is not finished, so these findings may change.")
    found = [Finding("Tasks", sentences)]
    if "converged" in counts:
        best, scan = at_best_omega(ds), is_scan(ds)
        found += [*(_omega(ds) if scan else ()), *_grids(best, scan), _cost(best, scan)]
    fitted = any(finding.table or (finding.title == _SHAPE and finding.sentences) for finding in found)
    if ds.sizes["M"] < 3 or not fitted:
        found.append(_results(ds))
    return [finding for finding in found if finding.sentences or finding.table]
