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
from bench.analysis.wording import errors, grids, growth, histories, methods, omega, own, parameters, tasks, theory
from bench.analysis.wording.finding import Finding, Place
from bench.status import CODES, Status
from bench.store.reader import is_parameter

_FEW_ITERATIONS = 50
"""A built-in method that needs fewer iterations than this, with its default options, is only a means to an answer."""
_MANY_GRIDS = 5
"""A race on one problem over this many values of M is about the growth of cost first, and the winner second."""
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
    of_problems = [sweep for sweep in found if sweep.kind == "problem" and sweep.is_whole]
    return [sweep for sweep in of_problems if any(map(sweep.is_range, sweep.names))]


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
    own_methods = own_labels(question.plain, "method")
    of_methods = [sweep for sweep in question.sweeps if sweep.kind == "method"]
    # A few variants of a built-in may be only entrants in a race. A range of numbers, or the user's own, is tuning.
    tuned = [
        sweep
        for sweep in of_methods
        if any(map(sweep.is_range, sweep.names)) or sweep.runs.method.isin(own_methods).any()
    ]
    is_race = bool(own_methods) or is_broad(question.plain, "method")
    return _asked_if(bool(tuned) or not is_race, parameters.of_methods(tuned or of_methods, costs))


def _on_race(question: Question) -> list[Finding]:
    tuned = {label for sweep in question.sweeps if sweep.kind == "method" for label in sweep.runs.method}
    is_one_sweep = tuned == set(question.plain.method.values) and len({sweep.family for sweep in question.sweeps}) == 1
    is_asked = not (question.scans_omega or is_one_sweep)
    found = _asked_if(is_asked, methods.comparison(question.tightest, question.scans_omega))
    if question.scans_omega:
        return found
    profile = _asked_if(is_asked, methods.profile(question.best))
    varies_tolerance = question.plain.sizes["tolerance"] >= _MANY_TOLERANCES
    return found + profile + _asked_if(is_asked and varies_tolerance, methods.precision(question.best))


def _on_growth(question: Question) -> list[Finding]:
    laws = growth.power_laws(question.tightest, question.scans_omega)
    on_shape = errors.against_M_and_N(question.tightest, "iterations") if not question.scans_omega else Finding("", [])
    is_suite = question.compares_methods and question.plain.sizes["problem"] > 2
    return _asked_if(not (question.scans_omega or is_suite), laws, on_shape)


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


def _plain_results(question: Question, has_other_subject: bool) -> list[Finding]:
    """List the results of a study whose grids cannot be judged. Findings on its methods already show iterations."""
    answers_only = question.compares_methods or question.scans_omega
    results = tasks.results(question.best, answers_only)
    return _asked_if(question.is_about_answers or not has_other_subject, results)


def in_order(question: Question) -> list[Finding]:
    """Return the findings of a study in which some task has converged, the chief subject first."""
    on_own = _asked(own.against_the_rest(question.tightest))
    on_omega = _on_omega(question)
    on_tuning = _on_tuning(question)
    on_race = _on_race(question)
    on_swept_answers = _asked_if(
        question.is_about_answers,
        parameters.of_quantities(_over_ranges(sweeps(question.full)), quantities(question.plain)),
    )
    on_grids = _on_grids(question, gives_values=not on_swept_answers)
    has_answers = bool(on_grids or on_swept_answers)

    # In a study of answers, the cost of a quick method is of no interest at all.
    on_swept_cost = []
    on_growth = []
    if question.is_about_cost or not has_answers:
        on_swept_cost = _asked_if(not question.scans_omega, parameters.of_cost(_over_ranges(question.sweeps)))
        on_growth = _on_growth(question)
    if not has_answers:
        on_grids = _plain_results(question, has_other_subject=bool(on_omega or on_tuning or on_race or on_growth))

    on_probes = _asked(histories.probes(question.plain))
    on_histories = _asked_if(not on_probes, histories.residuals(question.plain))

    is_timing_study = question.plain.sizes["problem"] == 1 and question.plain.sizes["M"] >= _MANY_GRIDS
    on_cost = [*on_omega, *on_tuning, *on_swept_cost]
    on_cost += [*on_growth, *on_race] if is_timing_study else [*on_race, *on_growth]
    on_answers = [*on_grids, *on_swept_answers] if question.states_accuracy else [*on_swept_answers, *on_grids]
    cost_comes_first = question.scans_omega or question.compares_methods or is_repeated(question.plain)
    subjects = on_cost + on_answers if cost_comes_first and not question.states_accuracy else on_answers + on_cost

    # Histories are the subject only if nothing else varies but the methods, and those have not been timed.
    is_timed = any(finding.figure and "time" in finding.figure.variables for finding in on_race)
    if on_own or on_omega or on_tuning or is_timed or question.plain.sizes["M"] > 1:
        for finding in on_histories:
            finding.headline = 0
        subjects = [*subjects, *on_probes, *on_histories]
    else:
        subjects = [*on_histories, *subjects, *on_probes]

    # Theory is asked for only by a user's smoother, and then belongs beside that. Otherwise it ends the appendix.
    on_theory = _asked(theory.factors(question.tightest))
    if on_theory and on_theory[0].place == Place.BODY:
        return [*on_own, *on_theory, *subjects]
    return [*on_own, *subjects, *on_theory]


def without_results(question: Question) -> list[Finding]:
    """Return what can be said of a study in which no task has converged."""
    has_run = bool(has_failed(question.plain).any())
    on_own = _asked(own.against_the_rest(question.tightest)) if has_run else []
    return on_own + _asked(tasks.results(question.plain, answers_only=False), histories.residuals(question.plain))
