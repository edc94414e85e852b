"""The export command: write a store as a table with one row a task.

A CSV file is for a spreadsheet, and has every variable. A Markdown or LaTeX table is for a paper, and has the main
ones, rounded. Either may have just the columns that are asked for.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from bench.analysis.convergence import ERROR_NORMS
from bench.analysis.medians import with_intervals
from bench.analysis.series import Row, quantities
from bench.analysis.wording import markup
from bench.analysis.wording.methods import interval
from bench.analysis.wording.text import Table, factor_text, grid_text, number, seconds, trimmed
from bench.cli.terminal import say
from bench.errors import InputError, choose, file_format
from bench.store.reader import load_part, tasks

_FORMATS = (".csv", ".md", ".tex")
"""A name without a suffix gets the first."""
_MISREAD_BY_SPREADSHEETS = re.compile(
    r"\s*[=+\-@]|"  # a formula
    r"[\t\r\n]|"  # a leading control character, which may hide one
    r"[\d\s.,:/%$eE+-]*\d[\d\s.,:/%eE+-]*$|"  # a number, a date or a time
    r"(?i:true|false)$"  # a truth value
)
_NUMERIC_KINDS = "fiu"
"""NumPy's codes for floats, integers and unsigned integers."""
_COUNT_COLUMNS = ("iterations", "iterations_run", "threads")
"""The store holds these as floats, so that they can be NaN."""
_DERIVED_COLUMNS: dict[str, Callable[[Row], str | float]] = {
    "grid": grid_text,
    "interval": interval,
    "time_low": lambda task: task.get("_time_low", math.nan),
    "time_high": lambda task: task.get("_time_high", math.nan),
}
"""The columns that are no variable of the store."""
_PAPER_COLUMNS = (
    *("problem", "method", "grid", "omega_used", "tolerance", "status"),
    *("iterations", "time", "interval", "iteration_error", "error_max"),
)
"""The columns of a table for a paper, unless others are asked for. The quantities follow them."""
_PAPER_HEADINGS = {"omega": "ω", "omega_used": "ω", "interval": "95% interval", "iteration_error": "iteration error"}
_PAPER_FORMS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(["time", "time_run", "setup_time", "time_spread", "time_limit", "time_low", "time_high"], seconds),
    **dict.fromkeys(["M", "N", *_COUNT_COLUMNS], lambda count: number(count, ".0f")),
    **dict.fromkeys(["iteration_error", "residual", "flux_error"], lambda error: number(error, ".1e")),
    **dict.fromkeys(["omega_used", "omega_theory"], lambda omega: number(omega, ".5g")),
    **dict.fromkeys(["convergence_factor", "factor_theory"], factor_text),
}
"""How a table for a paper rounds each variable. Any other has six digits."""


def _spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise evaluate or convert."""
    return f"'{text}" if _MISREAD_BY_SPREADSHEETS.match(text) else text


def _task_table(ds: xr.Dataset, with_derived: bool) -> pd.DataFrame:
    frame = tasks(ds).drop(columns=["history_record", "solution_record"], errors="ignore")
    if with_derived:
        timed = tasks(with_intervals(ds)).to_dict("records")
        for name, value_of in _DERIVED_COLUMNS.items():
            if name not in frame:  # A quantity may have the name.
                frame[name] = list(map(value_of, timed))
    return frame


def _chosen_columns(frame: pd.DataFrame, given: list[str]) -> list[str]:
    """Return the columns that the values of --columns name, each once."""
    names = [name.strip() for text in given for name in text.split(",") if name.strip()]
    if not names:
        raise InputError("--columns names no column; give some, such as method,M,iterations,time")
    try:
        return list(dict.fromkeys(choose("column", name, frame.columns) for name in names))
    except InputError as error:
        raise InputError(f"--columns: {error}") from None


def _usual_columns(ds: xr.Dataset) -> list[str]:
    """Return the columns of a table for a paper. If a quantity is named "grid", M and N give the grid."""
    own = quantities(ds)
    columns = [name for name in _PAPER_COLUMNS if name not in own]
    if "grid" in own:
        columns[2:2] = ["M", "N"]
    return columns + own


def _csv(frame: pd.DataFrame) -> bytes:
    frame = frame.copy()
    for column in frame:
        if frame[column].dtype.kind not in _NUMERIC_KINDS:
            frame[column] = frame[column].map(_spreadsheet_text)
        elif column in _COUNT_COLUMNS:
            frame[column] = frame[column].astype("Int64")  # pandas' integers, which may be missing
    text = frame.to_csv(index=False, lineterminator="\r\n")
    # Spreadsheets need the byte-order mark to read anything beyond ASCII, and only then.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _paper_table(frame: pd.DataFrame, columns: list[str], answers: list[str]) -> Table:
    """Return a row of headings, and a row of rounded values for each task.

    `answers` are left blank unless the task converged. Without a status, the first result names any failure.
    """
    results = [name for name in columns if name in ("iterations", "time", *answers)]
    stand_in = results[0] if results and "status" not in columns else None

    def cell(task: Row, name: str) -> str:
        has_converged = task["status"] == "converged"
        if name == stand_in and not has_converged:
            return task["status"]
        if isinstance(task[name], str):
            return task[name]
        if name in answers and not has_converged:
            return ""
        return _PAPER_FORMS.get(name, lambda value: number(value, ".6g"))(task[name])

    headings = [_PAPER_HEADINGS.get(name, name) for name in columns]
    if len(set(headings)) < len(headings):
        headings = columns
    return [headings, *([cell(task, name) for name in columns] for task in frame.to_dict("records"))]


def export(store: str, file: Path, problems: list[str], methods: list[str], columns: list[str] | None) -> None:
    suffix = file_format(file, _FORMATS)
    ds = load_part(store, problems, methods)
    frame = _task_table(ds, with_derived=suffix != ".csv" or columns is not None)
    chosen = None if columns is None else _chosen_columns(frame, columns)
    if suffix == ".csv":
        content = _csv(frame if chosen is None else frame[chosen])
    else:
        table = _paper_table(frame, chosen or _usual_columns(ds), answers=[*ERROR_NORMS, *quantities(ds)])
        if chosen is None:
            table = trimmed(table, ()) or table  # Without tasks every column is empty, and then the headings are kept.
        text = markup.markdown_table(table) if suffix == ".md" else markup.latex_table(table)
        content = text.encode(errors="replace")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise InputError(f"{file}: cannot write the file ({error.strerror}); choose another") from None
    say(f"Wrote {len(frame):,} tasks to {file}")
