"""Warnings that a dataset's results come from an earlier release, or from different ones.

Each task's variable `revision` is a `Provenance` as text: the revisions of the discretisation scheme and of the method
that computed it. `bench.revisions` lists what each revision changed.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bench import provenance
from bench.analysis.wording.finding import Finding, Place
from bench.analysis.wording.text import counted, listed
from bench.errors import InputError
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.provenance import Provenance
from bench.revisions import SCHEME, Revision, StoredResults
from bench.schema import BUILT_IN
from bench.status import CODES, Status
from bench.store.reader import stored_definitions, tasks

_MIXED_TITLE = "Mixed revisions"
_EARLIER_TITLE = "Results of an earlier release"
_REMEDY = (
    "Counts, times and answers of different revisions may not compare, and the findings below use them all. "
    "Submit their study with --update to recompute those that are outdated."
)


def mixed(ds: xr.Dataset) -> Finding:
    """Name each method whose results differ in revision, or else say if the methods differ in their scheme."""
    if "revision" not in ds:
        return Finding(_MIXED_TITLE, [])
    frame = tasks(ds[["status", "revision"]])
    frame = frame[~frame.status.isin(["pending", "skipped", "error"])]
    parsed = {text: Provenance.parse(text) for text in frame.revision.unique()}
    known = {text: origin for text, origin in parsed.items() if origin}
    frame = frame[frame.revision.isin(known)]
    sentences = []
    for method, results in frame.groupby("method", sort=False):
        counts = results.revision.value_counts().sort_index()
        if len(counts) > 1:
            shares = "; ".join(f"{counted(count, 'result')} of {text}" for text, count in counts.items())
            sentences.append(f"{method} mixes revisions: {shares}.")
    schemes = sorted({origin.scheme for origin in known.values()})
    if len(schemes) > 1 and not sentences:
        sentences.append(f"The methods ran on different revisions of the scheme: {', '.join(map(str, schemes))}.")
    return Finding(_MIXED_TITLE, [*sentences, _REMEDY] if sentences else [], place=Place.WARNING)


def _as_stored(results: xr.Dataset) -> StoredResults:
    """Put one problem's results by one method into the form that `Revision.affected` takes.

    A variable that the user has left out of the dataset reads as NaN.
    """
    variables: dict[str, np.ndarray] = defaultdict(lambda: np.full(results.status.shape, np.nan))
    for name, variable in results.data_vars.items():
        if variable.dims == results.status.dims:
            variables[str(name)] = variable.values
    M, N, _, tolerance = np.ix_(*(results[name].values for name in results.status.dims))
    return StoredResults(variables, M, N, tolerance)


def _later_revisions(origin: Provenance) -> Sequence[Revision]:
    """Return the revisions of the scheme that came after a result was computed."""
    return provenance.history(SCHEME)[origin.scheme - 1 :]


def _may_be_outdated(results: xr.Dataset, origin: Provenance, is_built_in: bool) -> np.ndarray | bool:
    """Flag those of one problem's results by one method that a later revision of the scheme may change.

    A user's problem is not at hand, so all of its results count. Only a submit of its study can tell more.
    """
    if not is_built_in:
        return True
    try:
        problem = PROBLEMS.resolve(results.problem.item())
        # A change to the scheme affects a user's method as it does any other.
        method = METHODS.resolve(results.method.item() if origin.method else "direct")
    except InputError:
        return True
    stored = _as_stored(results)
    flags = np.zeros(results.status.shape, bool)
    for revision in _later_revisions(origin):
        flags |= revision.affected(problem, method, stored)
    return flags


def earlier(ds: xr.Dataset) -> Finding:
    """Warn of answers from before a correction of the scheme, which no submit has cleared or recomputed."""
    if "revision" not in ds:
        return Finding(_EARLIER_TITLE, [])
    definitions = stored_definitions(ds, "problem")
    frame = tasks(ds[["status", "revision"]])
    groups = frame[frame.status == "converged"].groupby(["problem", "method", "revision"], sort=False)
    count = 0
    problems = []
    for problem, method, text in groups.size().index:
        origin = Provenance.parse(text)
        if origin is None or not _later_revisions(origin):
            continue
        results = ds.sel({"problem": [problem], "method": [method]})
        squeezed = results.squeeze(["problem", "method"])
        is_built_in = definitions.get(problem) == BUILT_IN
        in_doubt = _may_be_outdated(squeezed, origin, is_built_in) & (squeezed.revision.values == text)
        # A method without ω fills a cell for every ω, but is one task. So the rest are masked, and tasks are counted.
        status = results.status.where(in_doubt, CODES[Status.PENDING])
        masked = tasks(results[["status"]].assign(status=status))
        doubtful_count = int((masked.status == "converged").sum())
        if doubtful_count:
            count += doubtful_count
            problems.append(problem)
    if not count:
        return Finding(_EARLIER_TITLE, [])
    sentence = (
        f"The scheme has been corrected since {counted(count, 'result')} of {listed(problems)} came from it, so the "
        "findings below may be wrong. Submit their study with --update, which recomputes only what is outdated."
    )
    return Finding(_EARLIER_TITLE, [sentence], place=Place.WARNING)
