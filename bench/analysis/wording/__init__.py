"""Put the results of `bench.analysis` into sentences and small tables.

A *finding* is what a study shows on one topic. Its *headline* is its first sentences, which sum it up. The *answer*
is the headlines of the findings that the study asks for, and opens every report.

    outline     Tells what a study asks, and so which findings come first, and which go into the appendix.
    finding     `Finding` and `Findings`. `screen` fits them to a terminal, and `markup` renders them.
                For LaTeX, `latex` spells the characters, and `typesetting` fits the tables to a page.
    text        Writes numbers, lists and tables.

Each other module is a topic. Its functions return a `Finding`, which has no text if the data say nothing on it. The
finding also names its figure, and holds the judged results from which `bench.report` is to draw that.
"""

from bench.analysis.medians import with_intervals
from bench.analysis.results import with_parameters
from bench.analysis.series import Source, accuracy_of, converged
from bench.analysis.wording import revisions, tasks
from bench.analysis.wording.finding import Finding, Findings, Place
from bench.analysis.wording.outline import Question, in_order, without_results
from bench.errors import share
from bench.store.coordinates import ALIASES
from bench.store.reader import dataset

__all__ = ["Finding", "Findings", "findings"]


def findings(ds: Source, accuracy: float | None = None) -> Findings:
    """Return the findings that suit a dataset or a store, the study's own question first.

    A quantity is called grid independent if it is within `accuracy`, a fraction, of its limit. The default is the
    study's accuracy, or else 0.01.
    """
    given = dataset(ds)
    full = with_intervals(given)
    states_accuracy = accuracy is not None or "accuracy" in given.attrs
    accuracy = share("accuracy", accuracy_of(given, accuracy))
    warnings = [revisions.mixed(full), revisions.earlier(full)]
    question = Question(with_parameters(full, given.drop_vars(ALIASES, errors="ignore")), accuracy, states_accuracy)
    if converged(full, "iterations").isnull().all():
        found = [*without_results(question), tasks.tally(full)]
    else:
        on_study = in_order(question)
        found = sorted([*on_study, tasks.tally(full)], key=lambda finding: finding.place == Place.APPENDIX)
    return Findings(finding for finding in (*warnings, *found) if finding.has_text)
