"""The solve command's aids for debugging a user's problem or method: tracebacks, the debugger, and a profile."""

import cProfile
import pstats
import traceback
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

from bench.cli.terminal import say, say_table
from bench.errors import InputError
from bench.ownership import is_own_file

_PROFILE_LINES = 20
"""A profile lists this many of the costliest functions, and as many of the user's own."""
_BUILT_IN_FILE = "~"
"""What the profiler gives as the file of a function that is written in C."""


class _TracedError(NamedTuple):
    """An exception, with the part of its traceback that is worth showing."""

    error: BaseException
    trace: TracebackType | None


class _ProfiledFunction(NamedTuple):
    file: str
    line: int  # 0 for a function that is written in C
    name: str
    calls: int
    own_seconds: float
    cumulative_seconds: float  # with all that it calls


def show_failure(error: BaseException | None, debug: bool) -> None:
    """Print the traceback of a task's exception, and with `debug` open the debugger there.

    The traceback starts at the user's own code, if that was involved. If it was not, the whole traceback is shown,
    unless the exception is an InputError, whose message says all.
    """
    if error is None:
        return
    if traced := _find_in_users_code(error):
        _show_traceback(traced, debug)
    elif not isinstance(error, InputError):
        _show_traceback(_TracedError(error, error.__traceback__), debug)


def show_cause_of_refusal(refusal: InputError, debug: bool) -> None:
    """If input was refused because the user's own code raised, show that exception as `show_failure` does."""
    cause: BaseException | None = refusal
    while isinstance(cause, InputError):
        cause = cause.__context__
    if traced := _find_in_users_code(cause):
        _show_traceback(traced, debug)


def _find_in_users_code(error: BaseException | None) -> _TracedError | None:
    """Find the first exception in a chain of causes that passed through the user's code, and its frames from there."""
    while error is not None:
        trace = error.__traceback__
        while trace and not is_own_file(trace.tb_frame.f_code.co_filename):
            trace = trace.tb_next
        if trace:
            return _TracedError(error, trace)
        error = error.__cause__ or error.__context__
    return None


def _show_traceback(traced: _TracedError, debug: bool) -> None:
    error, trace = traced
    text = "".join(traceback.format_exception(type(error), error, trace, chain=False))
    say(*text.splitlines(), error=True)
    if debug:
        import pdb

        pdb.post_mortem(trace)


def show_profile(profiler: cProfile.Profile) -> None:
    """List the costliest functions, and the costliest of the user's own, however little those cost."""
    functions = _profiled_functions(profiler)
    own = [function for function in functions if function.file != _BUILT_IN_FILE and is_own_file(function.file)]
    listed = {*functions[:_PROFILE_LINES], *own[:_PROFILE_LINES]}

    table = [["ncalls", "tottime", "cumtime", "function"]]
    for function in functions:
        if function in listed:
            table.append(_profile_row(function))
    say("", "Seconds inside each function, and with all that it calls. Profiling slows Python code.")
    say_table(table)


def _profiled_functions(profiler: cProfile.Profile) -> list[_ProfiledFunction]:
    """Return the functions that the profiler saw, the greatest cumulative time first."""
    statistics = pstats.Stats(profiler).stats  # type: ignore[attr-defined]
    functions = []
    for (file, line, name), (_, calls, own_seconds, cumulative_seconds, _) in statistics.items():
        functions.append(_ProfiledFunction(file, line, name, calls, own_seconds, cumulative_seconds))
    return sorted(functions, key=lambda function: function.cumulative_seconds, reverse=True)


def _profile_row(function: _ProfiledFunction) -> list[str]:
    place = f"{Path(function.file).name}:{function.line}({function.name})" if function.line else function.name
    return [f"{function.calls:,}", f"{function.own_seconds:.4f}", f"{function.cumulative_seconds:.4f}", place]
