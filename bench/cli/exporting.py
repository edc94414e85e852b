"""The export command: one row a task, for a spreadsheet or for a paper."""

import re
from pathlib import Path

import xarray as xr

from bench.analysis.series import quantities
from bench.analysis.wording import markup, with_intervals
from bench.analysis.wording.methods import interval
from bench.analysis.wording.text import number, seconds, trimmed
from bench.cli.terminal import say
from bench.errors import InputError, file_format
from bench.store.reader import load, tasks


def _as_text(text: str) -> str:
    """Mark what a spreadsheet would take for a formula, a number, a date or a truth value."""
    risky = re.match(r"\s*[=+\-@]|[\t\r\n]|[\d\s.,:/%$eE+-]*\d[\d\s.,:/%eE+-]*$|(?i:true|false)$", text)
    return f"'{text}" if risky else text


def _csv(ds: xr.Dataset) -> bytes:
    frame = tasks(ds).drop(columns=["history_record", "solution_record"], errors="ignore")
    for name in (name for name in frame if frame[name].dtype.kind not in "fiu"):
        frame[name] = frame[name].map(_as_text)
    for name in ("iterations", "iterations_run", "threads"):
        frame[name] = frame[name].astype("Int64")
    text = frame.to_csv(index=False, lineterminator="\r\n")
    # Spreadsheets need the byte-order mark to read anything beyond ASCII, and only then.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _table(ds: xr.Dataset) -> list[list[str]]:
    names = ["error_max", *quantities(ds)]
    table = [["problem", "method", "grid", "ω", "tolerance", "status", "iterations", "time", "95% interval"]]
    table[0] += ["iteration error", *names]
    for task in tasks(with_intervals(ds)).to_dict("records"):
        table.append([
            task["problem"], task["method"], f"{task['M']} × {task['N']}", number(task["omega_used"], ".5g"),
            f"{task['tolerance']:g}", task["status"], number(task["iterations"], ".0f"), seconds(task["time"]),
            interval(task), number(task["iteration_error"], ".1e"),
            *(number(task[name], ".6g") * (task["status"] == "converged") for name in names),
        ])  # fmt: skip
    return trimmed(table, ()) or table


def _markdown(ds: xr.Dataset) -> bytes:
    return markup.markdown_table(_table(ds)).encode(errors="replace")


def _latex(ds: xr.Dataset) -> bytes:
    return markup.latex_table(_table(ds)).encode()


_WRITERS = {".csv": _csv, ".md": _markdown, ".tex": _latex}


def export(store: str, file: Path) -> None:
    writer = _WRITERS[file_format(file, list(_WRITERS))]
    ds = load(store)
    content = writer(ds)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise InputError(f"{file}: cannot write the file ({error.strerror}); choose another") from None
    say(f"Wrote {len(tasks(ds)):,} tasks to {file}")
