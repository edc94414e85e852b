"""Tell from a study's axes what it asks, and choose its findings and their order to suit.

A study states no question, but its axes do. Several values of ω ask for the best one, several methods for the fastest,
and a ladder of grids under one method for the answer itself. Each function here gives the findings on one subject,
and puts those that the study does not ask for into the appendix. `in_order` then ranks the subjects.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from bench.analysis.omega import at_best_omega
from bench.analysis.parameters import Sweep, is_broad, sweeps
from bench.analysis.races import NOT_TRIED
from bench.analysis.scans import judged_scans
from bench.analysis.series import (
    asks_for_limits,
    at_tightest_tolerance,
    converged,
    cost_variables,
    has_failed,
    is_repeated,
    is_scan,
    own_labels,
    quantities,
)
from bench.analysis.wording import (
    errors,
    grids,
    growth,
    histories,
    methods,
    omega,
    own,
    parameters,
    profiles,
    results,
    theory,
)
from bench.analysis.wording.finding import Finding, Place
from bench.status import CODES, Status
from bench.store.reader import is_parameter

_FEW_ITERATIONS = 50
"""A built-in method that needs fewer iterations than this, with its default options, is only a means to an answer."""
_MANY_GRIDS = 5
"""A race on one problem over this many values of M is about the growth of cost first, and the winner second."""
_MANY_PROBLEMS = 3
"""A race on this many problems asks who wins where, and not how the cost grows."""
_MANY_TOLERANCES = 3
"""A race at this many tolerances asks how the time grows with the accuracy."""


@dataclass
class Question:
    """A study's results, in the selections that the findings use, and what its axes show it to ask."""

    full: xr.Dataset
    """The complete dataset, with the intervals of its times and the coordinates of its parameters."""
    accuracy: float
    states_accuracy: bool
    """Whether the study or the reader has given the accuracy, and so asks for the quantities."""

    @cached_property
    def plain(self) -> xr.Dataset:
        return self.full.drop_vars([name for name in self.full.coords if is_parameter(name)])

    @cached_property
    def best(self) -> xr.Dataset:
        """Each scan at its best ω."""
        return at_best_omega(self.plain)

    @cached_property
    def tightest(self) -> xr.Dataset:
        """Each scan at its best ω, and at one tolerance."""
        return at_tightest_tolerance(self.best)

    @cached_property
    def sweeps(self) -> list[Sweep]:
        return list(sweeps(self.full, shows_failures=True))

    @cached_property
    def tunings(self) -> list[Sweep]:
        """The sweeps of a method over a range of numbers, or of the user's own. Other variants may be just entrants."""
        own_methods = own_labels(self.plain, "method")
        of_methods = [sweep for sweep in self.sweeps if sweep.kind == "method"]
        return [sweep for sweep in of_methods if sweep.has_range or sweep.runs.method.isin(own_methods).any()]

    @cached_property
    def scans_omega(self) -> bool:
        return is_scan(self.plain)

    @cached_property
    def compares_methods(self) -> bool:
        codes = [CODES[Status(name)] for name in (*NOT_TRIED, Status.NOT_PLANNED)]
        has_run = (~self.best.status.isin(codes)).any([dim for dim in self.best.status.dims if dim != "method"])
        return int(has_run.sum()) > 1

    @cached_property
    def is_about_cost(self) -> bool:
        """Whether the methods are the study's subject, or at least part of it."""
        if self.scans_omega or self.compares_methods or is_repeated(self.plain) or own_labels(self.plain, "method"):
            return True
        has_options = any("(" in label for label in self.plain.method.values)
        return has_options or bool(converged(self.best, "iterations").max() >= _FEW_ITERATIONS)

    @cached_property
    def is_about_answers(self) -> bool:
        """Whether the solutions are. In a scan or a race, a built-in problem is only something to solve."""
        if self.states_accuracy:
            return True
        if self.scans_omega:
            return False
        if self.compares_methods or is_repeated(self.plain):
            return bool(own_labels(self.plain, "problem"))
        return True


def _asked_if(is_asked: bool, *candidates: Finding) -> list[Finding]:
    """Return the findings that have anything to say, in the appendix unless they are asked for."""
    found = [finding for finding in candidates if finding.has_text]
    if not is_asked:
        for finding in found:
            finding.place = Place.APPENDIX
    return found


def _asked(*candidates: Finding) -> list[Finding]:
    return _asked_if(True, *candidates)


def _over_ranges(found: Iterable[Sweep]) -> list[Sweep]:
    """Keep the sweeps of a problem over a range of numbers. Other variants, such as six shapes, are only cases."""
    return [sweep for sweep in found if sweep.kind == "problem" and sweep.is_whole and sweep.has_range]


def _on_omega(question: Question) -> list[Finding]:
    if not question.scans_omega:
        return []
    scans = judged_scans(question.plain)
    on_shape = omega.against_M_and_N(scans)
    best = omega.best(scans, lists_every_grid=not on_shape.has_text)
    on_tolerance = omega.against_tolerance(scans)
    # The model is for one shape of grid and one tolerance, so it is beside the point where those vary.
    is_about_size = not (on_shape.has_text or on_tolerance.has_text)
    return _asked(on_shape, best, on_tolerance) + _asked_if(is_about_size, omega.model(question.plain))


def _on_tuning(question: Question) -> list[Finding]:
    costs = cost_variables(question.plain, question.scans_omega)
    is_race = bool(own_labels(question.plain, "method")) or is_broad(question.plain, "method")
    finding = parameters.of_methods(question.tunings or question.sweeps, costs)
    return _asked_if(bool(question.tunings) or not is_race, finding)


def _on_race(question: Question) -> list[Finding]:
    of_methods = [sweep for sweep in question.sweeps if sweep.kind == "method"]
    swept = {label for sweep in of_methods for label in sweep.runs.method}
    is_one_sweep = swept == set(question.plain.method.values) and len({sweep.family for sweep in of_methods}) == 1
    is_asked = not (question.scans_omega or is_one_sweep)
    found = _asked_if(is_asked, methods.comparison(question.tightest, question.scans_omega))
    if question.scans_omega:
        return found
    profile = _asked_if(is_asked, profiles.profile(question.best))
    varies_tolerance = question.plain.sizes["tolerance"] >= _MANY_TOLERANCES
    return found + profile + _asked_if(is_asked and varies_tolerance, profiles.precision(question.best))


def _on_growth(question: Question) -> list[Finding]:
    laws = growth.power_laws(question.tightest, question.scans_omega)
    if question.scans_omega:
        return _asked_if(False, laws)
    is_suite = question.compares_methods and question.plain.sizes["problem"] >= _MANY_PROBLEMS
    return _asked_if(not is_suite, laws, errors.against_M_and_N(question.tightest, "iterations"))


def _on_grids(question: Question, gives_values: bool) -> list[Finding]:
    best = question.best
    if asks_for_limits(best):
        found = _asked(grids.limits(best, question.accuracy))
    else:
        found = _asked_if(question.is_about_answers, grids.independence(best, question.accuracy, gives_values))
    if question.scans_omega:
        return found
    # Nobody varies M and N apart for the sake of a race, unless it is timed with care.
    asks_for_shape = question.is_about_answers or not is_repeated(question.plain)
    on_shape = _asked_if(asks_for_shape, errors.shapes(best), errors.against_M_and_N(best, "error_mean"))
    alone = not (found or on_shape or question.compares_methods)
    return on_shape + found + _asked_if(question.is_about_answers, errors.orders(best, alone))


def _on_answers(question: Question) -> list[Finding]:
    """Return the findings on the quantities and the errors. There are none without a ladder of grids or a sweep."""
    over_ranges = parameters.of_quantities(_over_ranges(sweeps(question.full)), quantities(question.plain))
    on_sweeps = _asked_if(question.is_about_answers, over_ranges)
    on_grids = _on_grids(question, gives_values=not on_sweeps)
    return on_grids + on_sweeps if question.states_accuracy else on_sweeps + on_grids


def _on_cost(question: Question) -> list[Finding]:
    on_sweeps = _asked_if(not question.scans_omega, parameters.of_cost(_over_ranges(question.sweeps)))
    on_race = _on_race(question)
    on_growth = _on_growth(question)
    is_timing_study = question.plain.sizes["problem"] == 1 and question.plain.sizes["M"] >= _MANY_GRIDS
    on_methods = on_growth + on_race if is_timing_study else on_race + on_growth
    return [*_on_omega(question), *_on_tuning(question), *on_sweeps, *on_methods]


def _with_histories(question: Question, others: list[Finding]) -> list[Finding]:
    """Add the findings on histories. They lead only if no finding ranks times, and the study has one size of grid."""
    on_probes = _asked(histories.probes(question.plain))
    on_residuals = _asked_if(not on_probes, histories.residuals(question.plain))
    ranks_times = any(finding.figure and "time" in finding.figure.variables for finding in others)
    tunes = question.scans_omega or bool(question.tunings)
    if not (ranks_times or tunes or question.plain.sizes["M"] > 1):
        return [*on_residuals, *others, *on_probes]
    for finding in on_residuals:
        finding.headline = 0
    return [*others, *on_probes, *on_residuals]


def in_order(question: Question) -> list[Finding]:
    """Return the findings of a study in which some task has converged, the chief subject first."""
    on_answers = _on_answers(question)
    # In a study of answers, the cost of a quick method is of no interest at all.
    on_cost = _on_cost(question) if question.is_about_cost or not on_answers else []
    if not on_answers:
        # The findings on several methods, or on a scan, already show the iterations.
        plain = results.plain(question.best, answers_only=question.compares_methods or question.scans_omega)
        on_answers = _asked_if(question.is_about_answers or not on_cost, plain)

    cost_comes_first = question.scans_omega or question.compares_methods or is_repeated(question.plain)
    subjects = on_cost + on_answers if cost_comes_first and not question.states_accuracy else on_answers + on_cost
    subjects = _with_histories(question, subjects)

    # Theory is asked for only by a user's smoother, and then belongs beside that. Otherwise it ends the appendix.
    on_own = _asked(own.against_the_rest(question.tightest))
    on_theory = _asked(theory.factors(question.tightest))
    if on_theory and on_theory[0].place == Place.BODY:
        return [*on_own, *on_theory, *subjects]
    return [*on_own, *subjects, *on_theory]


def without_results(question: Question) -> list[Finding]:
    """Return what can be said of a study in which no task has converged."""
    has_run = bool(has_failed(question.plain).any())
    on_own = _asked(own.against_the_rest(question.tightest)) if has_run else []
    return on_own + _asked(results.plain(question.plain, answers_only=False), histories.residuals(question.plain))
