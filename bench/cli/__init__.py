"""The command line: `python -m bench`, which is also installed as `relaxbench`. See docs/studies.md.

This module declares the commands and their options to Typer. The docstring of a command is its help text. Each
command imports the module that does its work only when it runs, so that `--help` is quick:

    submitting   submit, with `progress` for its progress bar and `detaching` for --detach
    solving      solve, with `debugging` for its tracebacks, --pdb and --profile
    stores       status, cancel, drop and restore
    comparing    compare
    reporting    report
    exporting    export

All of them print through `terminal`. They refuse bad input by raising InputError, which `main` turns into one line
and an exit code.
"""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.terminal import ExitCode, say
from bench.errors import InputError, share

_GC_THRESHOLD = 50_000
"""New objects between garbage collections. It is far above Python's default, which makes imports quicker."""

app = typer.Typer(
    help="Benchmark 2-D elliptic solvers.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# The parameters that several commands share.
Store = Annotated[str, typer.Argument(help="A store's folder or URL.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say how many.")]
Accuracy = Annotated[
    str | None,
    typer.Option(
        metavar="FRACTION", help="What grid independence means, such as 0.001 or 0.1%. [default: the study's, or 1%]"
    ),
]
Problems = Annotated[
    list[str] | None, typer.Option("--problem", metavar="LABEL", help="Take only this problem. It may be repeated.")
]
Methods = Annotated[
    list[str] | None, typer.Option("--method", metavar="LABEL", help="Take only this method. It may be repeated.")
]


def _accuracy(text: str | None) -> float | None:
    return None if text is None else share("--accuracy", text)


@app.command()
def submit(
    study: Annotated[str, typer.Argument(help="A study's .py file, or the name of a bundled study.")],
    store: Annotated[str | None, typer.Option(help="A folder or s3:// URL. [default: results/STUDY.zarr]")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address. [default: a local cluster]")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local workers. [default: cores / threads]")] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="Threads for each task. [default: the study's]")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the study and show what would run.")] = False,
    detach: Annotated[bool, typer.Option("--detach", help="Return once the run has started.")] = False,
    rerun: Annotated[bool, typer.Option("--rerun", help="Recompute results that the store already has.")] = False,
    update: Annotated[
        bool, typer.Option("--update", help="Recompute what a change has outdated, and show how it moved.")
    ] = False,
    accuracy: Accuracy = None,
) -> None:
    """Run what a study's store lacks, and print the findings."""
    from bench.cli import detaching, submitting

    if detach and not dry_run and not detaching.is_detached():
        raise typer.Exit(detaching.run_detached())
    exit_code = submitting.submit(
        study,
        store=store,
        scheduler=scheduler,
        workers=workers,
        threads=threads,
        dry_run=dry_run,
        rerun=rerun,
        update=update,
        accuracy=_accuracy(accuracy),
    )
    raise typer.Exit(exit_code)


@app.command()
def status(store: Store, json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """Show a store's tasks by status, its driver, the time left, and failures."""
    from bench.cli import stores

    raise typer.Exit(stores.status(store, json))


@app.command()
def cancel(store: Store) -> None:
    """Stop the run on a store, and keep what is finished."""
    from bench.cli import stores

    raise typer.Exit(stores.cancel(store))


@app.command()
def report(
    store: Store,
    out: Annotated[
        Path | None, typer.Option(help="An .html, .md or .tex file. [default: STORE's name, as .html]")
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also write each figure to a file here.")
    ] = None,
    format: Annotated[str, typer.Option(help="Of those figures: pdf, svg or png.")] = "pdf",
    accuracy: Accuracy = None,
    problem: Problems = None,
    method: Methods = None,
) -> None:
    """Write one self-contained page that answers the study's question."""
    from bench.cli import reporting

    reporting.report(store, out, figures, format, _accuracy(accuracy), problem or [], method or [])


@app.command()
def compare(
    store_a: Store,
    store_b: Store,
    fail_if_slower: Annotated[
        bool,
        typer.Option("--fail-if-slower", help="Exit 1 if a task is slower beyond noise, or an answer has changed."),
    ] = False,
) -> None:
    """Show what is faster, slower or different in the second store, beyond noise."""
    from bench.cli import comparing

    raise typer.Exit(comparing.compare(store_a, store_b, fail_if_slower))


@app.command()
def export(
    store: Store,
    file: Annotated[Path, typer.Argument(help="A .csv, .md or .tex file.")],
    problem: Problems = None,
    method: Methods = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Write just these, in this order, such as method,M,iterations,time."),
    ] = None,
) -> None:
    """Write one row for each task: as CSV, or as a Markdown or LaTeX table."""
    from bench.cli import exporting

    exporting.export(store, file, problem or [], method or [], columns)


@app.command()
def drop(
    store: Store,
    problem: Annotated[list[str] | None, typer.Option(help="A label. Each option may be repeated.")] = None,
    method: Annotated[list[str] | None, typer.Option(help="A label.")] = None,
    M: Annotated[list[int] | None, typer.Option("-M")] = None,
    N: Annotated[list[int] | None, typer.Option("-N")] = None,
    omega: Annotated[list[float] | None, typer.Option()] = None,
    tolerance: Annotated[list[float] | None, typer.Option()] = None,
    dry_run: DryRun = False,
) -> None:
    """Remove the results that match all of the options given."""
    from bench.cli import stores

    stores.drop(store, dry_run, problem=problem, method=method, M=M, N=N, omega=omega, tolerance=tolerance)


@app.command()
def restore(store: Store, dry_run: DryRun = False) -> None:
    """Bring back the results that drop, --update or --rerun withdrew last."""
    from bench.cli import stores

    stores.restore(store, dry_run)


@app.command()
def solve(
    problem: Annotated[str | None, typer.Option(help='A name or label, such as "annulus(p=3)".')] = None,
    method: Annotated[str | None, typer.Option(help="A name or label.")] = None,
    M: Annotated[int | None, typer.Option("-M", help="Intervals along the first coordinate.")] = None,
    N: Annotated[int | None, typer.Option("-N", help="Intervals along the second. [default: M]")] = None,
    omega: Annotated[float | None, typer.Option(help="[default: automatic]")] = None,
    tolerance: Annotated[float | None, typer.Option(help="[default: 1e-8]")] = None,
    criterion: Annotated[str | None, typer.Option(help="[default: residual]")] = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the solution to this image file.")] = None,
    plot_problem: Annotated[Path | None, typer.Option(help="Draw the problem as the grid sees it.")] = None,
    study: Annotated[
        str | None, typer.Option(help="Take problems, methods, options and defaults from this study.")
    ] = None,
    pdb: Annotated[bool, typer.Option("--pdb", help="Open the debugger on an exception.")] = False,
    profile: Annotated[bool, typer.Option("--profile", help="Show where the solve spends its time.")] = False,
) -> None:
    """Run one task in this process, with no cluster."""
    from bench.cli import solving

    arguments = solving.TaskArguments(problem, method, M, N, omega, tolerance)
    options = {"criterion": criterion, "max_iterations": max_iterations, "threads": threads}
    exit_code = solving.solve(
        arguments, options, study_name=study, plot=plot, plot_problem=plot_problem, debug=pdb, profile=profile
    )
    raise typer.Exit(exit_code)


@app.command("list")
def list_all() -> None:
    """List the problems, methods and bundled studies."""
    from bench.methods.base import METHODS
    from bench.problems.catalogue import PROBLEMS
    from bench.study.loader import bundled, summary

    studies = {name: summary(path) for name, path in bundled().items()}
    sections = {"Problems": PROBLEMS.summaries(), "Methods": METHODS.summaries(), "Studies": studies}
    for title, summaries in sections.items():
        say(title)
        for name, text in sorted(summaries.items()):
            say(f"  {name:<22}{text}")


def main() -> None:
    """Run the command in `sys.argv`, and exit with its code."""
    # Collecting garbage while the libraries import, and again while they unload, would take a second in all.
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console without ω must not end the run
    is_run_as_module = Path(sys.argv[0]).name == "__main__.py"
    try:
        app(prog_name="python -m bench" if is_run_as_module else "relaxbench")
    except InputError as error:
        say(f"error: {error}", error=True)
        sys.exit(ExitCode.BAD_INPUT)
    except BrokenPipeError:
        # The reader of the output has gone. A normal exit would fail again as it flushed the streams.
        os._exit(ExitCode.FAILURE)
