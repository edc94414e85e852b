"""Put what `bench.analysis` judges into sentences and small tables of plain text."""

import json
from contextlib import suppress
from typing import Any

import xarray as xr

from bench.analysis.medians import median_time
from bench.analysis.omega import at_best_omega
from bench.analysis.series import converged, is_scan, tightest
from bench.analysis.wording import grids, methods, omega, parameters, revisions, tasks
from bench.analysis.wording.text import MOST_ROWS, Finding, Findings
from bench.errors import InputError, share
from bench.store.reader import complete, dataset

__all__ = ["Finding", "Findings", "findings"]


def _said(*found: Finding) -> list[Finding]:
    return [finding for finding in found if finding.sentences or finding.table]


def _answers(ds: xr.Dataset, accuracy: float) -> list[Finding]:
    best, scanned = at_best_omega(ds), is_scan(ds)
    one = tightest(best)
    asked = _said(omega.best(ds), omega.model(ds)) if scanned else []
    asked += _said(*([] if scanned else [methods.profile(best)]), methods.comparison(one, scanned))
    verdicts = _said(grids.independence(best, accuracy), *([] if scanned else [grids.shapes(best)]))
    if not scanned:
        verdicts += _said(grids.errors(best, alone=not asked and not verdicts))
    broad = ds.sizes["problem"] * ds.sizes["method"] > MOST_ROWS  # too many power laws to read
    about_cost = bool(asked or not verdicts or ds.time_spread.notnull().any()) and not broad
    found = [*asked, *(_said(methods.growth(one, scanned)) if about_cost else ()), *verdicts]
    solved = converged(best, "iterations").notnull().any(("method", "omega", "tolerance")).sum(("M", "N"))
    if not verdicts:
        found += _said(tasks.results(ds, answers_only=bool(asked) and not (scanned and solved.max() == 1)))
        if not asked and solved.max() > 1:
            needs = "it takes an error or a quantity on 3 converged grids of one shape"
            found.append(Finding("Grid independence", [f"Grid independence cannot be judged: {needs}."]))
    return found


def with_intervals(ds: xr.Dataset) -> xr.Dataset:
    """Return a complete dataset, with an interval for each time if the repeats allow and its store is at hand."""
    full = complete(ds)
    if json.loads(ds.attrs.get("options", "{}")).get("repeats", 1) >= 6:
        with suppress(InputError):
            found = complete(median_time(ds))
            return full.assign(_time_low=found.low, _time_high=found.high)
    return full


def findings(ds: Any, accuracy: float = 0.01) -> Findings:
    """Return the findings that suit a dataset or a store, the study's own question first.

    A quantity is called grid independent if it is within `accuracy`, a fraction, of its limit.
    """
    given = dataset(ds)
    ds, accuracy = with_intervals(given), share("accuracy", accuracy)
    mixed = _said(revisions.mixed(ds), revisions.earlier(ds))
    if converged(ds, "iterations").isnull().all():
        return Findings(mixed + _said(tasks.tally(ds), tasks.results(ds, answers_only=False)))
    swept, answers = _said(parameters.best(given)), _answers(ds, accuracy)
    # Variants of a problem are as a rule the cases for another question, which then leads.
    tuning = any(str(name).startswith("method_") for name in given.coords)
    return Findings([*mixed, *(swept + answers if tuning else answers + swept), tasks.tally(ds)])
