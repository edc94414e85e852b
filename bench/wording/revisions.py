"""A warning that a dataset's results come from different releases, of this package or of a peer."""

import xarray as xr

from bench.provenance import Provenance
from bench.store.reader import tasks
from bench.wording.text import Finding, counted

_TITLE = "Mixed revisions"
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
