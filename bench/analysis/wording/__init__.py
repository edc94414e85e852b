"""Put the results of `bench.analysis` into sentences and small tables.

This module chooses the findings that suit a study, and their order. Each topic has a module whose functions return a
`Finding`, which is empty if the data say nothing on that topic. `text` defines `Finding` and writes numbers and lists;
`markup` and `latex` render it.
"""

import xarray as xr

from bench.analysis.medians import with_intervals
from bench.analysis.omega import at_best_omega
from bench.analysis.series import Source, accuracy_of, asks_for_limits, at_tightest_tolerance, converged, is_scan
from bench.analysis.wording import grids, growth, methods, omega, parameters, revisions, tasks, theory
from bench.analysis.wording.text import MOST_ROWS, Finding, Findings
from bench.errors import share
from bench.store.reader import dataset

__all__ = ["Finding", "Findings", "findings"]


def _non_empty(*candidates: Finding) -> list[Finding]:
    return [finding for finding in candidates if finding.sentences or finding.table]


def _main_findings(ds: xr.Dataset, accuracy: float) -> list[Finding]:
    """Return the findings on methods, cost and grids, and plain results if there is none on grids."""
    best = at_best_omega(ds)
    scanned = is_scan(ds)
    best_and_tightest = at_tightest_tolerance(best)

    overview = [omega.best(ds), omega.model(ds)] if scanned else [methods.profile(best)]
    on_methods = _non_empty(*overview, methods.comparison(best_and_tightest, scanned))

    on_grids = _non_empty(grids.limits(best, accuracy) if asks_for_limits(ds) else grids.independence(best, accuracy))
    if not scanned:
        on_grids += _non_empty(grids.shapes(best))
        on_grids += _non_empty(grids.errors(best, alone=not on_methods and not on_grids))

    # Cost is left out of a study that is about grids alone, unless its times were repeated.
    cost_matters = bool(on_methods or not on_grids or ds.time_spread.notnull().any())
    too_many_laws = ds.sizes["problem"] * ds.sizes["method"] > MOST_ROWS
    on_cost = []
    if cost_matters and not too_many_laws:
        on_cost = _non_empty(growth.power_laws(best_and_tightest, scanned))

    if not on_grids:
        on_grids = _plain_results(ds, best, scanned, compares_methods=bool(on_methods))
    on_methods += _non_empty(theory.factors(best_and_tightest))
    return [*on_grids, *on_methods, *on_cost] if asks_for_limits(ds) else [*on_methods, *on_cost, *on_grids]


def _plain_results(ds: xr.Dataset, best: xr.Dataset, scanned: bool, compares_methods: bool) -> list[Finding]:
    """List the results of a study whose grids cannot be judged. `best` is `ds` with each scan at its best ω."""
    is_solved = converged(best, "iterations").notnull().any(("method", "omega", "tolerance"))
    most_grids = int(is_solved.sum(("M", "N")).max())
    # The findings on methods already show iterations, so only the quantities are left to list. But a scan on one grid
    # is listed in full.
    is_scan_on_one_grid = scanned and most_grids == 1
    found = _non_empty(tasks.results(ds, answers_only=compares_methods and not is_scan_on_one_grid))
    if not compares_methods and most_grids > 1:
        reason = "it takes an error or a quantity on 3 converged grids of one shape"
        found.append(Finding(grids.INDEPENDENCE_TITLE, [f"Grid independence cannot be judged: {reason}."]))
    return found


def findings(ds: Source, accuracy: float | None = None) -> Findings:
    """Return the findings that suit a dataset or a store, the study's own question first.

    A quantity is called grid independent if it is within `accuracy`, a fraction, of its limit. The default is the
    study's accuracy, or else 0.01.
    """
    given = dataset(ds)
    full = with_intervals(given)
    accuracy = share("accuracy", accuracy_of(given, accuracy))
    warnings = _non_empty(revisions.mixed(full), revisions.earlier(full))
    if converged(full, "iterations").isnull().all():
        return Findings(warnings + _non_empty(tasks.tally(full), tasks.results(full, answers_only=False)))

    on_parameters = _non_empty(parameters.best(given))
    main = _main_findings(full, accuracy)
    # A sweep over a method is the study's question. Variants of a problem are as a rule cases for another question.
    tunes_a_method = any(str(name).startswith("method_") for name in given.coords)
    body = on_parameters + main if tunes_a_method else main + on_parameters
    return Findings([*warnings, *body, tasks.tally(full)])
