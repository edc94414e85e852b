"""The export command: write a store as a table with one row a task.

A CSV file is for a spreadsheet, and has every variable. A Markdown or LaTeX table is for a paper, and has the main
ones, rounded.
"""

import re
from pathlib import Path

import xarray as xr

from bench.analysis.medians import with_intervals
from bench.analysis.series import Row, quantities
from bench.analysis.wording import markup
from bench.analysis.wording.methods import interval
from bench.analysis.wording.tasks import task_table
from bench.analysis.wording.text import number, seconds, trimmed
from bench.cli.terminal import say
from bench.errors import InputError, file_format
from bench.store.reader import load, tasks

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
_PAPER_HEADINGS = ("iterations", "time", "95% interval", "iteration error")


def _spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise evaluate or convert."""
    return f"'{text}" if _MISREAD_BY_SPREADSHEETS.match(text) else text


def _csv(ds: xr.Dataset) -> bytes:
    frame = tasks(ds).drop(columns=["history_record", "solution_record"], errors="ignore")
    for column in frame:
        if frame[column].dtype.kind not in _NUMERIC_KINDS:
            frame[column] = frame[column].map(_spreadsheet_text)
    for column in _COUNT_COLUMNS:
        frame[column] = frame[column].astype("Int64")  # pandas' integers, which may be missing
    text = frame.to_csv(index=False, lineterminator="\r\n")
    # Spreadsheets need the byte-order mark to read anything beyond ASCII, and only then.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _paper_cells(task: Row) -> list[str]:
    """Return a task's cells under `_PAPER_HEADINGS`."""
    return [
        number(task["iterations"], ".0f"),
        seconds(task["time"]),
        interval(task),
        number(task["iteration_error"], ".1e"),
    ]


def _paper_table(ds: xr.Dataset) -> list[list[str]]:
    """Return a row of headings and a row for each task, without the columns that are empty."""
    table = task_table(tasks(with_intervals(ds)), _PAPER_HEADINGS, _paper_cells, ["error_max", *quantities(ds)])
    # Without tasks every column is empty, and then the headings are kept.
    return trimmed(table, ()) or table


def _markdown(ds: xr.Dataset) -> bytes:
    return markup.markdown_table(_paper_table(ds)).encode(errors="replace")


def _latex(ds: xr.Dataset) -> bytes:
    return markup.latex_table(_paper_table(ds)).encode()


_ENCODERS = {".csv": _csv, ".md": _markdown, ".tex": _latex}
"""By the file's suffix. A name without one gets the first."""


def export(store: str, file: Path) -> None:
    encode = _ENCODERS[file_format(file, list(_ENCODERS))]
    ds = load(store)
    content = encode(ds)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise InputError(f"{file}: cannot write the file ({error.strerror}); choose another") from None
    say(f"Wrote {len(tasks(ds)):,} tasks to {file}")
