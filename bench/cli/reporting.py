"""The report command. It chooses the files; `bench.report` draws the figures and writes the page."""

from pathlib import Path

from bench.cli.terminal import say
from bench.errors import file_format
from bench.report import write_figures, write_report
from bench.report.page import REPORT_FORMATS
from bench.store.files import open_files
from bench.store.reader import load_part


def report(
    store: str,
    out: Path | None,
    figures_folder: Path | None,
    figure_format: str,
    accuracy: float | None,
    problems: list[str],
    methods: list[str],
) -> None:
    """Write a store's report to `out`, and each of its figures to `figures_folder` if that is given."""
    if out is not None:
        file_format(out, REPORT_FORMATS)  # a bad name is refused before any figure is written
    ds = load_part(store, problems, methods)
    if figures_folder is not None:
        written = write_figures(ds, figures_folder, figure_format, accuracy)
        say(f"Figures: {len(written)} files in {figures_folder}")
    if out is None:
        out = _default_report_path(store)
    say(f"Report: {write_report(ds, out, accuracy)}")


def _default_report_path(store: str) -> Path:
    """Return NAME.html for the store NAME.zarr: beside it, or in the working folder if the store is a URL."""
    location = open_files(store).location
    if "://" in location:
        location = location.rpartition("/")[2]
    path = Path(location).expanduser().absolute()
    return path.with_name(path.name.removesuffix(".zarr") + ".html")
