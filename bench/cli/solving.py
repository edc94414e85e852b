"""The solve command: run one task in this process, with no cluster and no store.

The task is named wholly on the command line, or is taken from a study, which then fills in what was left out.
`bench.solving.single` runs it, and `debugging` shows its traceback and its profile.
"""

import cProfile
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

from bench.cli import debugging
from bench.cli.terminal import ExitCode, say, say_table
from bench.errors import InputError, choose
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.registry import Registry, loose_spelling
from bench.schema import MEASURED
from bench.solving import phases
from bench.solving.options import Options
from bench.solving.single import run_task
from bench.study.loader import load, locate
from bench.study.study import Study

if TYPE_CHECKING:
    from bench.solving.result import Result

_DEFAULT_TOLERANCE = 1e-8
_IMAGE_FORMATS = ("png", "pdf", "svg", "jpg")
_IMAGE_DPI = 120
_UNPRINTED = ("solution_range", "unresolved", "off_grid", "corner_offset", "source_offset")
"""The measured variables that the command leaves out. They are there for the analysis of a store."""
_UNPRINTED_IF_CONVERGED = ("iterations_run", "time_run")
"""These then equal `iterations` and `time`."""
_STATUSES_WITHOUT_SOLUTION = ("error", "skipped", "diverged")

_Item = TypeVar("_Item", Problem, Method)


class TaskArguments(NamedTuple):
    """A task as the command line gives it. None marks what was left out."""

    problem: str | None
    method: str | None
    M: int | None
    N: int | None
    omega: float | None
    tolerance: float | None


class _Task(NamedTuple):
    """A task that is ready to run. A problem or a method that is a string is the label of a built-in."""

    problem: Problem | str
    method: Method | str
    M: int
    N: int | None  # None for the same as M
    omega: float | None  # None to let the method choose
    tolerance: float


class _Figure(Protocol):
    """What this module needs of a figure from `bench.report`."""

    def encoded(self, image_format: str, /, dpi: int) -> bytes: ...


def solve(
    arguments: TaskArguments,
    option_values: Mapping[str, object],
    *,
    study_name: str | None,
    plot: Path | None,
    plot_problem: Path | None,
    debug: bool,
    profile: bool,
) -> ExitCode:
    """Carry out the command, whose options `bench.cli.solve` describes. Only the status `error` fails it.

    `option_values` holds fields of `Options`, with None for those that were left out.
    """
    for path in (plot, plot_problem):
        if path is not None:
            _check_image_path(path)
    options = Options.checked(**option_values)
    profiler = cProfile.Profile()

    def announce(phase: str) -> None:
        """Keep the profiler on during the timed solves only."""
        if not profile:
            return
        if phase == phases.SOLVE:
            profiler.enable()
        else:
            profiler.disable()

    try:
        if study_name is None:
            task = _task_from_arguments(arguments)
        else:
            study = load(locate(study_name))
            task = _task_from_study(study, arguments)
            overrides = {name: getattr(options, name) for name, value in option_values.items() if value is not None}
            options = replace(study.options, **overrides)
        if plot_problem is not None:
            _plot_problem(task, plot_problem)
        result = run_task(task.problem, task.method, task.M, task.N, task.omega, task.tolerance, options, announce)
    except InputError as refusal:
        if study_name is not None:
            debugging.show_cause_of_refusal(refusal, debug)
        raise
    finally:
        profiler.disable()

    _show_result(result)
    if study_name is not None or debug:
        debugging.show_failure(result.exception, debug)
    if profile and profiler.getstats():
        debugging.show_profile(profiler)
    if plot is not None:
        _plot_solution(task, result, plot)
    return ExitCode.FAILURE if result.status == "error" else ExitCode.SUCCESS


def _task_from_arguments(arguments: TaskArguments) -> _Task:
    problem, method, M, N, omega, tolerance = arguments
    if problem is None or method is None or M is None:
        required = {"--problem": problem, "--method": method, "-M": M}
        missing = [flag for flag, value in required.items() if value is None]
        raise InputError(f"{' and '.join(missing)} must be given, unless --study names a study")
    return _Task(problem, method, M, N, omega, _DEFAULT_TOLERANCE if tolerance is None else tolerance)


def _task_from_study(study: Study, arguments: TaskArguments) -> _Task:
    """Fill in what was left out from the study's first task that fits the rest, and print the task."""
    problem = _find_item("problem", arguments.problem, study.problems, PROBLEMS)
    method = _find_item("method", arguments.method, study.methods, METHODS)
    _, _, M, N, omega, tolerance = arguments

    # Narrow the tasks down by each label in turn. A label that was left out, or that none has, narrows nothing.
    candidates = (study.on_ladders() if study.chooses_grids else study).tasks()
    wanted = {"problem": problem.name, "method": method.name, "M": M, "N": N, "tolerance": tolerance}
    for axis, label in wanted.items():
        matching = [task for task in candidates if getattr(task, axis) == label]
        if matching:
            candidates = matching
    template = candidates[0]

    if M is None:
        M = template.M
    if N is None and M == template.M:  # for an M that the study lacks, the grid is square
        N = template.N
    if omega is None and not math.isnan(template.omega):
        omega = template.omega
    if tolerance is None:
        tolerance = template.tolerance
    omega_text = f", ω = {omega:g}" if omega and method.takes_omega else ""
    say(f"{method.name} on {problem.name}, {M} × {N or M}{omega_text}, tolerance {tolerance:g}")
    return _Task(problem, method, M, N, omega, tolerance)


def _find_item(kind: str, label: str | None, in_study: dict[str, _Item], built_ins: Registry[_Item]) -> _Item:
    """Return the problem or method that `label` names: one of the study's, or else a built-in that has parameters.

    `kind` is "problem" or "method". The label may be None if the study has only one of that kind.
    """
    if label is None:
        if len(in_study) > 1:
            raise InputError(f"the study has several {kind}s; give --{kind}, one of: {', '.join(in_study)}")
        return next(iter(in_study.values()))
    if label in in_study:
        return in_study[label]

    # The label may be another spelling of one of the study's: in another order, or with a default written out.
    spelling = loose_spelling(built_ins.standard(label))
    alike = [item for name, item in in_study.items() if loose_spelling(name) == spelling]
    if len(alike) == 1:
        return alike[0]
    if built_ins.parameters(label):
        return built_ins.resolve(label)
    return in_study[choose(kind, label, in_study)]  # this ignores letter case, and refuses an unknown label


def _show_result(result: "Result") -> None:
    """Print the status, every number that the task has, and the message."""
    unprinted = set(_UNPRINTED)
    if result.status == "converged":
        unprinted.update(_UNPRINTED_IF_CONVERGED)
    measured = {name: getattr(result, name) for name in MEASURED if name not in unprinted}

    table: list[list[str]] = [["status", result.status]]
    for name, value in (measured | result.quantities).items():
        if not math.isnan(value):
            unit = " s" if name in MEASURED and "time" in name else ""
            table.append([name, f"{value:.7g}{unit}"])
    if result.message:
        table.append(["message", result.message])
    say_table(table)


def _check_image_path(path: Path) -> None:
    """Refuse a file that could not be written, before any time is spent on the solve."""
    choose(f"image format of {path},", path.suffix[1:], _IMAGE_FORMATS)
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: cannot write the plot there; name a file in a folder that exists")


def _plot_problem(task: _Task, path: Path) -> None:
    from bench.report import problem_map

    _save_figure(problem_map(task.problem, task.M, task.N), path)


def _plot_solution(task: _Task, result: "Result", path: Path) -> None:
    if result.status in _STATUSES_WITHOUT_SOLUTION:
        say(f"There is no solution to draw, so {path} is not written.")
        return
    from bench import report

    draw = report.contours if result.velocity is None else report.flow
    problem_name = task.problem if isinstance(task.problem, str) else task.problem.name
    title = f"{problem_name}, {task.M} × {task.N or task.M}"
    _save_figure(draw({title: result}), path)


def _save_figure(figure: _Figure, path: Path) -> None:
    try:
        path.write_bytes(figure.encoded(path.suffix[1:].lower(), dpi=_IMAGE_DPI))
    except OSError as error:
        raise InputError(f"{path}: cannot write the plot ({error.strerror}); choose another file") from None
    say(f"Plot: {path}")
