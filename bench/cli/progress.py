"""Show the progress of the submit command on the terminal. `bench.cluster.observer` says when each method is called."""

import math
import sys
import time
from typing import TYPE_CHECKING

from bench.cli import detaching, terminal
from bench.cluster.observer import Observer, describe_plan
from bench.store.files import Files
from bench.store.plan import Plan
from bench.text import duration, printable

if TYPE_CHECKING:
    from rich.progress import Progress

_LINE_SECONDS = 10
"""Without a progress bar, a line of progress is printed this often."""
_REDRAWS_PER_SECOND = 4


class TerminalObserver(Observer):
    """Shows a progress bar if standard error is a terminal, and otherwise prints a line now and then.

    All other output appears above the bar. A detached run writes to its log, in the store that `files` gives.
    """

    wants_dashboard = True

    def __init__(self, files: Files) -> None:
        self._files = files
        self._is_detached = detaching.is_detached()
        self._bar: Progress | None = None
        self._has_log = False
        self._total = 0
        self._last_line_at = time.monotonic()

    def started(self, plan: Plan) -> None:
        self._total = len(plan.todo)
        terminal.say(*describe_plan(plan))
        if not self._total:
            return
        if self._is_detached:
            if not self._has_log:  # A study that chooses its own grids starts once for each round.
                detaching.switch_to_log(self._files)
            self._has_log = True
        elif sys.stderr.isatty():
            self._start_bar()

    def progress(self, finished: int, seconds_left: float) -> None:
        has_estimate = finished and not math.isnan(seconds_left)
        time_left = f"about {duration(seconds_left)} left" if has_estimate else ""
        if self._bar:
            self._bar.update(self._bar_id, completed=finished, description=time_left)
        elif time.monotonic() - self._last_line_at > _LINE_SECONDS:
            self._last_line_at = time.monotonic()
            terminal.say(f"{finished:,} of {self._total:,} done  {time_left}".rstrip(), error=True)

    def warn(self, text: str) -> None:
        terminal.say(f"warning: {text}", error=True)

    def say(self, *lines: str) -> None:
        terminal.say(*lines)

    def show_output(self, text: str) -> None:
        """Print the tasks' output. Of a line that was redrawn with carriage returns, only the last state is kept."""
        lines = text.expandtabs().removesuffix("\n").split("\n")
        last_states = [line.rstrip("\r").rpartition("\r")[2] for line in lines]
        print("\n".join(map(printable, last_states)), file=sys.stderr)

    def close(self, complete: bool) -> None:
        if self._bar:
            completed = self._total if complete else None  # None leaves the count as it is
            self._bar.update(self._bar_id, description="", completed=completed)
            self._bar.stop()
            self._bar = None

    def _start_bar(self) -> None:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            "{task.description}",  # the time left
        )
        # While the bar is shown, Rich reprints other output above it. It must not read that as markup.
        console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar = progress.Progress(
            *columns, console=console, refresh_per_second=_REDRAWS_PER_SECOND, redirect_stdout=sys.stdout.isatty()
        )
        self._bar_id = self._bar.add_task("", total=self._total)
        self._bar.start()
