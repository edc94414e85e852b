"""The solve command: one task in this process, by itself or as a cell of a study."""

import cProfile
import math
import pstats
import traceback
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bench.cli.terminal import say, say_table
from bench.errors import InputError, choose
from bench.methods.base import METHODS
from bench.ownership import is_own_file
from bench.problems.catalogue import PROBLEMS
from bench.schema import MEASURED
from bench.solving.options import Options
from bench.solving.single import run_task
from bench.study.loader import load, locate
from bench.study.study import Study

_PROFILED_LINES = 20


@dataclass
class Cell:
    """A task as the command line gives it. None is what was left out."""

    problem: Any
    method: Any
    M: int | None
    N: int | None
    omega: float | None
    tolerance: float | None


def _entry(kind: str, given: str | None, named: dict[str, Any]) -> Any:
    if given is None and len(named) > 1:
        raise InputError(f"the study has several {kind}s; give --{kind}, one of: {', '.join(named)}")
    if given is None or given in named:
        return named[given or next(iter(named))]
    registry: Any = PROBLEMS if kind == "problem" else METHODS
    spellings = {label.replace(" ", ""): item for label, item in named.items()}
    standard = registry.standard(given).replace(" ", "")
    if standard not in spellings and registry.parameters(given):
        return registry.resolve(given)  # a built-in that the study lacks
    return spellings.get(standard) or named[choose(kind, given, named)]


def _in_study(study: Study, cell: Cell) -> Cell:
    """Fill in what was left out from the study's first task that fits the rest."""
    problem, method = _entry("problem", cell.problem, study.problems), _entry("method", cell.method, study.methods)
    tasks = study.tasks()
    given = {"problem": problem.name, "method": method.name, "M": cell.M, "N": cell.N, "tolerance": cell.tolerance}
    for name, label in given.items():
        tasks = [task for task in tasks if getattr(task, name) == label] or tasks
    first = tasks[0]
    M = first.M if cell.M is None else cell.M
    N = (first.N if M == first.M else None) if cell.N is None else cell.N
    omega = first.omega if cell.omega is None and not math.isnan(first.omega) else cell.omega
    tolerance = first.tolerance if cell.tolerance is None else cell.tolerance
    scanned = f", ω = {omega:g}" if omega and method.takes_omega else ""
    say(f"{method.name} on {problem.name}, {M} × {N or M}{scanned}, tolerance {tolerance:g}")
    return Cell(problem, method, M, N, omega, tolerance)


def _users_error(error: BaseException | None) -> tuple[BaseException, Any] | None:
    """Return the exception that the user's own code led to, with its traceback from where that code begins."""
    while error is not None:
        trace = error.__traceback__
        while trace and not is_own_file(trace.tb_frame.f_code.co_filename):
            trace = trace.tb_next
        if trace:
            return error, trace
        error = error.__cause__ or error.__context__
    return None


def _examine(error: BaseException | None, debug: bool) -> None:
    found = _users_error(error)
    if found is None and error is not None and not isinstance(error, InputError):
        found = error, error.__traceback__
    if found:
        say(*"".join(traceback.format_exception(type(found[0]), *found, chain=False)).splitlines(), error=True)
        if debug:
            import pdb

            pdb.post_mortem(found[1])


def _show(result: Any) -> None:
    repeated = (
        "solution_range",
        "unresolved",
        "off_grid",
        "corner_offset",
        "source_offset",
        *(("iterations_run", "time_run") * (result.status == "converged")),
    )
    values = {name: getattr(result, name) for name in MEASURED if name not in repeated} | result.quantities
    numbers = [
        [name, f"{value:.7g}" + " s" * ("time" in name and name in MEASURED)]
        for name, value in values.items()
        if not math.isnan(value)
    ]
    say_table([["status", result.status], *numbers, *[["message", result.message]] * bool(result.message)])


def _show_profile(profiler: cProfile.Profile) -> None:
    """List the costliest functions, and the costliest of the user's own whatever they cost."""
    entries = sorted(pstats.Stats(profiler).stats.items(), key=lambda entry: -entry[1][3])  # type: ignore[attr-defined]
    own = [entry for entry in entries if entry[0][0] != "~" and is_own_file(entry[0][0])][:_PROFILED_LINES]
    table = [["ncalls", "tottime", "cumtime", "function"]]
    for entry in (entry for k, entry in enumerate(entries) if k < _PROFILED_LINES or entry in own):
        (file, line, name), (_, calls, inside, whole, _) = entry
        table.append(
            [f"{calls:,}", f"{inside:.4f}", f"{whole:.4f}", f"{Path(file).name}:{line}({name})" if line else name]
        )
    say("", "Seconds inside each function, and with all that it calls. Profiling slows Python code.")
    say_table(table)


def _check_image(path: Path) -> None:
    choose(f"image format of {path},", path.suffix[1:], ("png", "pdf", "svg", "jpg"))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: cannot write the plot there; name a file in a folder that exists")


def _save(figure: Any, path: Path) -> None:
    try:
        path.write_bytes(figure.encoded(path.suffix[1:].lower(), dpi=120))
    except OSError as error:
        raise InputError(f"{path}: cannot write the plot ({error.strerror}); choose another file") from None
    say(f"Plot: {path}")


def solve(
    cell: Cell, file: str | None, given: dict[str, Any], plot: Path | None, plot_problem: Path | None,
    debug: bool, profile: bool,
) -> int:  # fmt: skip
    for path in filter(None, (plot, plot_problem)):
        _check_image(path)
    options, given = Options.checked(**given), {name: value for name, value in given.items() if value is not None}
    if file is None and None in (cell.problem, cell.method, cell.M):
        missing = [
            flag
            for flag, value in (("--problem", cell.problem), ("--method", cell.method), ("-M", cell.M))
            if value is None
        ]
        raise InputError(f"{' and '.join(missing)} must be given, unless --study names a study")
    profiler = cProfile.Profile()

    def announce(phase: str) -> None:
        if profile:
            (profiler.enable if phase == "solve" else profiler.disable)()

    try:
        if file is not None:
            study = load(locate(file))
            cell, options = (
                _in_study(study, cell),
                replace(study.options, **{name: getattr(options, name) for name in given}),
            )
        if plot_problem is not None:
            from bench.report import problem_map

            _save(problem_map(cell.problem, cell.M or 0, cell.N), plot_problem)
        tolerance = 1e-8 if cell.tolerance is None else cell.tolerance
        result = run_task(cell.problem, cell.method, cell.M, cell.N, cell.omega, tolerance, options, announce)
    except InputError as error:
        cause: BaseException | None = error
        while isinstance(cause, InputError):  # a refusal explains itself, but may wrap an exception of the user's
            cause = cause.__context__
        if file is not None and _users_error(cause):
            _examine(cause, debug)
        raise
    finally:
        profiler.disable()
    _show(result)
    if file is not None or debug:
        _examine(result.exception, debug)
    if profile and profiler.getstats():
        _show_profile(profiler)
    if plot is not None and result.status in ("error", "skipped", "diverged"):
        say(f"There is no solution to draw, so {plot} is not written.")
    elif plot is not None:
        from bench import report

        draw = report.contours if result.velocity is None else report.flow
        _save(draw({f"{getattr(cell.problem, 'name', cell.problem)}, {cell.M} × {cell.N or cell.M}": result}), plot)
    return int(result.status == "error")
