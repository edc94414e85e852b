"""What was solved, and how: the problems and the methods' settings, for a reader who has not seen the study."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import xarray as xr

from bench.analysis.series import options_of, own_labels
from bench.analysis.wording.finding import FigureRequest, Finding
from bench.analysis.wording.text import counted, grids_text, listed, span, trimmed
from bench.errors import InputError
from bench.methods.base import METHODS
from bench.problems.catalogue import PROBLEMS
from bench.problems.description import Description, describe
from bench.provenance import family
from bench.registry import Registry, write
from bench.store.reader import stored_descriptions, stored_parameters, takes_omega, tasks

_MOST_VALUES = 6
"""The most grids, tolerances or values of ω that are listed one by one."""
_CRITERIA = {
    "residual": "its relative residual ‖D⁻¹(f − Au)‖₂ / ‖D⁻¹f‖₂",
    "error": "its distance from the exact discrete solution, as a share of that one's range,",
    "absolute_residual": "its residual ‖f − Au‖₂",
    "update": "its last change ‖Δu‖₂, over the number of nodes,",
    "relative_update": "its last change max |Δu / u|",
}


def _name_of(label: str) -> str:
    """Return the name of the built-in in a label: "pipe" for "graded(pipe(shape=circle))"."""
    return family(label.removeprefix("graded(")).removesuffix(")")


def _summary_of(registry: Registry, name: str) -> str:
    """Return the first line of a built-in's docstring."""
    return registry.summaries().get(name, "").replace("`", "")


def _settings(ds: xr.Dataset, kind: str) -> dict[str, str]:
    """Return the parameters of each problem or method as a text, by label. Those that are None are left out."""
    stored = stored_parameters(ds, kind)
    return {
        label: ", ".join(f"{name} = {write(value)}" for name, value in parameters.items() if value is not None)
        for label, parameters in stored.items()
    }


def _description(ds: xr.Dataset, label: str, is_own: bool) -> Description | None:
    if is_own:
        stored = stored_descriptions(ds, "problem").get(label)
        return Description(*(stored[part] for part in Description._fields)) if stored else None
    with suppress(InputError):
        return describe(PROBLEMS.resolve(label))
    return None


def problems(ds: xr.Dataset) -> Finding:
    """Describe each problem of a complete dataset."""
    labels = ds.problem.values.tolist()
    own = own_labels(ds, "problem")
    descriptions = {label: _description(ds, label, label in own) for label in labels}

    sentences = []
    for name in dict.fromkeys(_name_of(label) for label in labels if label not in own):
        if summary := _summary_of(PROBLEMS, name):
            sentences.append(f"{name}: {summary}")
    if unknown := [label for label, description in descriptions.items() if description is None]:
        sentences.append(f"The store holds no description of {listed(unknown)}; submit its study again to add one.")
    settings = _settings(ds, "problem")
    table = [["problem", "settings", "domain", "equation", "conditions"]]
    table += [
        [label, settings.get(label, ""), *description] for label, description in descriptions.items() if description
    ]
    legend = "In a condition, … stands for a function of position." if any("…" in row[-1] for row in table) else ""
    title = "The problem" if len(labels) == 1 else "The problems"
    figure = FigureRequest("problem_sketches", labels)
    return Finding(title, sentences, trimmed(table), figure=figure, legend=legend)


def _values_text(texts: list[str]) -> str:
    return listed(texts, _MOST_VALUES) if len(texts) <= _MOST_VALUES else f"{span(texts)} ({len(texts)} values)"


def _run_sentences(ds: xr.Dataset) -> Iterator[str]:
    frame = tasks(ds[["status"]])
    if grids := set(zip(frame.M, frame.N, strict=True)):
        count = f" ({len(grids)} in all)" if len(grids) > _MOST_VALUES else ""
        yield (
            f"The study runs on {grids_text(grids, _MOST_VALUES)}{count}. M × N counts the intervals along the first "
            "coordinate and the second."
        )
    omegas = np.sort(ds.omega.dropna("omega").values)
    if len(omegas) and takes_omega(ds).any():
        values = _values_text([f"{omega:g}" for omega in omegas])
        names = listed(ds.method.values[takes_omega(ds)])
        yield f"{names} ran at ω = {values}."

    options = options_of(ds)
    if not options:
        return
    tolerances = _values_text([f"{tolerance:g}" for tolerance in sorted(ds.tolerance.values, reverse=True)])
    measure = _CRITERIA[options["criterion"]]
    sentence = f"A task converges when {measure} falls below a tolerance of {tolerances}"
    if options.get("timeout"):
        sentence += f", and is stopped after {options['timeout']:g} s"
    yield f"{sentence}."
    if options["repeats"] == 1 and ds.sizes["method"] == 1:
        return  # Such a study is not about times.
    runs = "a single run" if options["repeats"] == 1 else f"the median of {options['repeats']} runs"
    sharing = "with no other task beside it" if options["exclusive"] else "perhaps beside other tasks"
    yield f"Each time is {runs} on {counted(options['threads'], 'thread')}, {sharing}, and includes the set-up."


def methods(ds: xr.Dataset) -> Finding:
    """Give each method's settings, defaults included, and say how the tasks were run."""
    settings = _settings(ds, "method")
    descriptions = stored_descriptions(ds, "method")
    own = own_labels(ds, "method")
    table = [["method", "what it is", "settings"]]
    last_summary = ""
    for label in ds.method.values:
        if label in own:
            summary = f"The study's own code. {descriptions.get(label, {}).get('summary', '')}".strip()
        else:
            summary = _summary_of(METHODS, family(label))
        table.append([label, "As above." if summary and summary == last_summary else summary, settings.get(label, "")])
        last_summary = summary
    return Finding("The method" if len(table) == 2 else "The methods", list(_run_sentences(ds)), trimmed(table))
