"""Warnings that a dataset's results come from an earlier release, or from different ones."""

import json
from contextlib import suppress

import xarray as xr

from bench import provenance
from bench.errors import InputError
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.provenance import Provenance
from bench.revisions import SCHEME
from bench.schema import BUILT_IN
from bench.store.reader import tasks
from bench.wording.text import Finding, counted, listed

_TITLE = "Mixed revisions"
_EARLIER_TITLE = "Results of an earlier release"
_REMEDY = (
    "Counts, times and answers of different revisions may not compare, and the findings below use them all. "
    "Submit their study with --update to recompute those that are outdated."
)


def mixed(ds: xr.Dataset) -> Finding:
    """Name each method whose results differ in revision, or else say if the methods differ in their scheme."""
    if "revision" not in ds:
        return Finding(_TITLE, [])
    frame = tasks(ds[["status", "revision"]])
    frame = frame[~frame.status.isin(["pending", "skipped", "error"])]
    known = {text: found for text in frame.revision.unique() if (found := Provenance.parse(text))}
    frame = frame[frame.revision.isin(known)]
    sentences = []
    for method, results in frame.groupby("method", sort=False):
        counts = results.revision.value_counts().sort_index()
        if len(counts) > 1:
            shares = "; ".join(f"{counted(count, 'result')} of {text}" for text, count in counts.items())
            sentences.append(f"{method} mixes revisions: {shares}.")
    schemes = sorted({found.scheme for found in known.values()})
    if len(schemes) > 1 and not sentences:
        sentences.append(f"The methods ran on different revisions of the scheme: {', '.join(map(str, schemes))}.")
    return Finding(_TITLE, [*sentences, _REMEDY] if sentences else [])


def _may_be_corrected(problem: str, method: str, was: Provenance, is_built_in: bool) -> bool:
    """Say whether a later revision of the scheme may change a result. Of the user's problems only a study can tell."""
    later = provenance.history(SCHEME)[was.scheme - 1 :]
    if later and is_built_in:
        with suppress(InputError):
            pair = PROBLEMS.resolve(problem), METHODS.resolve(method if was.method else "direct")
            return any(revision.among is None and revision.outdates(*pair) for revision in later)
    return bool(later)


def earlier(ds: xr.Dataset) -> Finding:
    """Warn of answers from before a correction of the scheme, which no submit has cleared or recomputed."""
    if "revision" not in ds:
        return Finding(_EARLIER_TITLE, [])
    definitions = json.loads(ds.attrs.get("definitions", "{}")).get("problem", {})
    frame = tasks(ds[["status", "revision"]])
    groups = frame[frame.status == "converged"].groupby(["problem", "method", "revision"], sort=False)
    count, problems = 0, []
    for (problem, method, text), results in groups:
        was = Provenance.parse(text)
        if was and _may_be_corrected(problem, method, was, definitions.get(problem) == BUILT_IN):
            count += len(results)
            problems.append(problem)
    if not count:
        return Finding(_EARLIER_TITLE, [])
    sentence = (
        f"The scheme has been corrected since {counted(count, 'result')} of {listed(problems)} came from it, so the "
        "findings below may be wrong. Submit their study with --update, which recomputes only what is outdated."
    )
    return Finding(_EARLIER_TITLE, [sentence])
