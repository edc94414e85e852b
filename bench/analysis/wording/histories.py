"""Findings on the histories that a study has kept: how fast the residuals fall, and how the probes settle."""

from contextlib import suppress

import xarray as xr

from bench.analysis.histories import kept_tasks, overshoot, probe_histories_of
from bench.analysis.series import Row
from bench.analysis.wording.finding import FigureRequest, Finding
from bench.analysis.wording.methods import iterations_text
from bench.analysis.wording.text import factor_text, grid_text, listed, number, trimmed
from bench.errors import InputError
from bench.text import percent

_RESIDUAL_TITLE = "Residual histories"
_PROBE_TITLE = "The probes"
_MOST_PROBED_TASKS = 12
"""The probes are described only in a study of so few tasks that each can have a panel."""
_MOST_NAMES = 6
_MOST_IN_HEADLINE = 2


def residuals(ds: xr.Dataset) -> Finding:
    """Say for each problem whose residual falls fastest in an iteration, and whose slowest."""
    kept = kept_tasks(ds, "history")
    if kept.empty:
        return Finding(_RESIDUAL_TITLE, [])
    sentences = []
    falling = kept[(kept.status == "converged") & kept.convergence_factor.notna()]
    for problem, runs in falling.groupby("problem", sort=False):
        best, *others = runs.sort_values("convergence_factor").to_dict("records")
        sentence = (
            f"On {problem} at {grid_text(best)}, an iteration late in the run multiplies the residual by "
            f"{factor_text(best['convergence_factor'])} for {best['name']}"
        )
        if others:
            sentence += (
                f" at best, and by {factor_text(others[-1]['convergence_factor'])} for {others[-1]['name']} at worst"
            )
        has_failures = (kept[kept.problem == problem].status != "converged").any()
        sentences.append(f"{sentence}, of the runs that converge." if others and has_failures else f"{sentence}.")
    headline = len(sentences) if len(sentences) <= _MOST_IN_HEADLINE else 0
    if not sentences:
        sentences = ["No iterative method has converged on the finest grid whose history is kept."]
    return Finding(_RESIDUAL_TITLE, sentences, headline=headline, figure=FigureRequest("residual_histories", kept))


def _behaviour(task: Row, share: float) -> str:
    if task["status"] != "converged":
        return "diverge" if task["status"] == "diverged" else "have not settled"
    return "overshoot before they settle" if share else "settle without overshoot"


def probes(ds: xr.Dataset) -> Finding:
    """Say how the solution at the probe points approaches its limit, in a few tasks of one method on one problem."""
    kept = kept_tasks(ds, "history")
    if not 0 < len(kept) <= _MOST_PROBED_TASKS or kept.method.nunique() > 1 or kept.problem.nunique() > 1:
        return Finding(_PROBE_TITLE, [])
    histories = []
    with suppress(InputError):  # The dataset may have lost the address of its store.
        histories = probe_histories_of(ds, kept.to_dict("records"))
    if not histories:
        return Finding(_PROBE_TITLE, [])

    table = [["ω", "iterations", "overshoot"]]
    omegas_by_behaviour: dict[str, list[str]] = {}
    for task, history in histories:
        share = overshoot(history) if task["status"] == "converged" else 0
        omega = number(task["omega"], "g")
        omegas_by_behaviour.setdefault(_behaviour(task, share), []).append(omega)
        table.append([omega, iterations_text(task), percent(share) if share else ""])
    clauses = [
        f"{behaviour} at ω = {listed(omegas, _MOST_NAMES)}" if any(omegas) else behaviour
        for behaviour, omegas in omegas_by_behaviour.items()
    ]
    sentences = [f"The values at the probe points {'; they '.join(clauses)}."]
    legend = ""
    if any(row[-1] for row in table[1:]):
        legend = (
            "The overshoot is the furthest that a probe passes its last value, as a share of the furthest that any "
            "has to move. Under 1% counts as none."
        )
    shown_table = trimmed(table) if len(histories) > 1 else []
    figure = FigureRequest("probe_histories", histories)
    return Finding(_PROBE_TITLE, sentences, shown_table, 1, figure=figure, legend=legend)
