"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.terminal import say
from bench.errors import InputError, share

app = typer.Typer(
    help="Benchmark 2-D elliptic solvers.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Store = Annotated[str, typer.Argument(help="A store's folder or URL.")]
Accuracy = Annotated[str, typer.Option(metavar="FRACTION", help="What grid independence means, such as 0.001 or 0.1%.")]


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
    accuracy: Accuracy = "1%",
) -> None:
    """Run what a study's store lacks, and print the findings."""
    from bench.cli import submitting

    if detach and not dry_run and not submitting.is_detached():
        raise typer.Exit(submitting.detach())
    raise typer.Exit(
        submitting.submit(study, store, scheduler, workers, threads, dry_run, rerun, share("--accuracy", accuracy))
    )


@app.command()
def status(store: Store, json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """Show a store's tasks by status, its driver, the time left, and failures."""
    from bench.cli import stores

    stores.status(store, json)


@app.command()
def cancel(store: Store) -> None:
    """Stop the run on a store, and keep what is finished."""
    from bench.cli import stores

    raise typer.Exit(stores.cancel(store))


@app.command()
def report(
    store: Store,
    out: Annotated[Path | None, typer.Option(help="[default: STORE's name, as .html]")] = None,
    accuracy: Accuracy = "1%",
) -> None:
    """Write one self-contained page of findings and figures."""
    from bench.report import write_report

    beside = Path(store.rstrip("/").rpartition("/")[2] if "://" in store else store).expanduser().absolute()
    out = out or beside.with_name(beside.name.removesuffix(".zarr") + ".html")
    say(f"Report: {write_report(store, out, share('--accuracy', accuracy))}")


@app.command()
def compare(store_a: Store, store_b: Store) -> None:
    """Show what is faster, slower or different in the second store, beyond noise."""
    from bench.cli import stores

    stores.compare(store_a, store_b)


@app.command()
def export(store: Store, file: Annotated[Path, typer.Argument(help="The CSV file to write.")]) -> None:
    """Write one CSV row for each task."""
    from bench.cli import stores

    stores.export(store, file)


@app.command()
def solve(
    problem: Annotated[str, typer.Option(help='A name or label, such as "annulus(p=3)".')],
    method: Annotated[str, typer.Option(help="A name or label.")],
    M: Annotated[int, typer.Option("-M", help="Intervals along the first coordinate.")],
    N: Annotated[int | None, typer.Option("-N", help="Intervals along the second. [default: M]")] = None,
    omega: Annotated[float | None, typer.Option(help="[default: automatic]")] = None,
    tolerance: float = 1e-8,
    criterion: str = "residual",
    max_iterations: int | None = None,
    threads: int = 1,
    plot: Annotated[Path | None, typer.Option(help="Draw the solution to this image file.")] = None,
) -> None:
    """Solve one problem, with no cluster."""
    from bench.cli import solving

    options = {"criterion": criterion, "max_iterations": max_iterations, "threads": threads}
    raise typer.Exit(solving.solve(problem, method, M, N, omega, tolerance, options, plot))


@app.command("list")
def list_all() -> None:
    """List the problems, methods and bundled studies."""
    from bench.methods.base import METHODS
    from bench.problems.catalogue import PROBLEMS
    from bench.study.loader import bundled, summary

    studies = {name: summary(path) for name, path in bundled().items()}
    for title, entries in (("Problems", PROBLEMS.summaries()), ("Methods", METHODS.summaries()), ("Studies", studies)):
        say(title, *(f"  {name:<22}{text}" for name, text in sorted(entries.items())))


def main() -> None:
    # Collecting while the libraries import, and again while they unload, takes a second in all.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console without ω must not end the run
    try:
        app(prog_name="python -m bench" if Path(sys.argv[0]).name == "__main__.py" else "relaxbench")
    except InputError as error:
        say(f"error: {error}", error=True)
        sys.exit(2)
    except BrokenPipeError:
        os._exit(1)
