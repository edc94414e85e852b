"""The finding on how each method's iterations and time grow with the grid, from `scaling.power_law`."""

import xarray as xr

from bench.analysis import noise
from bench.analysis.scaling import power_law
from bench.analysis.series import Row, converged, rows
from bench.analysis.wording.text import Finding, trimmed
from bench.extrapolation import FEWEST_GRIDS

_TITLE = "Growth of cost"
_WIDEST_INTERVAL = 0.5
"""An interval of more than this either side of an exponent says nothing, so the last local slope is given instead."""


def _fitted_laws(ds: xr.Dataset, variable: str) -> dict[tuple[str, str, str], Row]:
    """Return the power laws that could be fitted, by problem, method and ladder."""
    laws = rows(power_law(ds, variable).drop_dims("size"))
    return {(law["problem"], law["method"], law["ladder"]): law for law in laws if law["points"] >= FEWEST_GRIDS}


def _exponent_text(law: Row) -> str:
    half_width = law["high"] - law["exponent"]
    if half_width <= _WIDEST_INTERVAL:
        return f"{law['exponent']:z.2f} ± {half_width:.2f}"
    return f"about {law['last_exponent']:z.1f}"


def _is_hidden_by_overhead(time_law: Row) -> bool:
    return "overhead" in time_law["message"]


def _asymptotic_text(time_law: Row) -> str:
    if time_law["asymptotic"]:
        return "yes"
    if _is_hidden_by_overhead(time_law):
        return f"no: expect {time_law['least_exponent']:.1f}"
    return "not yet"


def _mixes_releases(ds: xr.Dataset) -> bool:
    """Say whether any series has results from both before and after the variable `unresolved` was first stored."""
    if "unresolved" not in ds:
        return False
    is_converged = converged(ds, "iterations").notnull()
    is_earlier = ds.unresolved.isnull()
    has_earlier = (is_converged & is_earlier).any(("M", "N"))
    has_later = (is_converged & ~is_earlier).any(("M", "N"))
    return bool((has_earlier & has_later).any())


def power_laws(ds: xr.Dataset, scanned: bool) -> Finding:
    """Tabulate the exponents. The dataset has one ω and one tolerance.

    A time counts only if it is above the noise, and, if it comes from an ω scan (`scanned`), only if it was repeated.
    """
    is_timed = noise.measurable(converged(ds, "time").values, ds.time_spread.values)
    if scanned:
        is_timed &= ds.time_spread.notnull().values
    iteration_laws = _fitted_laws(ds, "iterations")
    time_laws = _fitted_laws(ds.assign(time=ds.time.where(is_timed)), "time")
    is_direct = (converged(ds, "iterations").max(("M", "N", "omega", "tolerance")) <= 1).to_pandas()

    table = [["problem", "method", "grids", "iterations ∝ M^", "time ∝ M^", "time is asymptotic"]]
    overhead_counts = False
    for (problem, method, ladder), iteration_law in iteration_laws.items():
        iteration_text = "" if is_direct.loc[problem, method] else _exponent_text(iteration_law)
        time_law = time_laws.get((problem, method, ladder))
        if time_law:
            table.append(
                [problem, method, ladder, iteration_text, _exponent_text(time_law), _asymptotic_text(time_law)]
            )
            overhead_counts |= _is_hidden_by_overhead(time_law)
        elif iteration_text:
            table.append([problem, method, ladder, iteration_text, "", ""])
    if len(table) == 1:
        return Finding(_TITLE, [])

    sentences = ["Fitted exponents, with 95% intervals."]
    if any(cell.startswith("about") for line in table for cell in line[3:]):
        sentences[0] += " Where the slope is still changing, the last one is given."
    if _mixes_releases(ds):
        sentences.append("Some grids were run by an earlier release, whose solvers differ; --rerun makes all alike.")
    if overhead_counts:
        sentences.append(
            "Time cannot grow more slowly than nodes × iterations; where it seems to, overhead still counts."
        )
    return Finding(_TITLE, sentences, trimmed(table, constant=("grids",)))
