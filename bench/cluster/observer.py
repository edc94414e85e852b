"""Tell the user how a submission is going.

A `Submission` reports to an `Observer`. The base class serves a plain Python script, and `NotebookObserver` serves
Jupyter. The command line has its own, in `bench.cli.progress`.
"""

import html
import math
import sys
import time
import warnings
from typing import TYPE_CHECKING

from bench.store.plan import Plan
from bench.text import duration

if TYPE_CHECKING:
    from IPython.display import DisplayHandle

_REDRAW_SECONDS = 0.5
"""A notebook's progress bar is redrawn at most this often."""


def describe_plan(plan: Plan, dry_run: bool = False) -> list[str]:
    """Return the lines that say how many tasks a plan runs, and which stored results it withdraws."""
    asked = len(plan.asked)
    todo = len(plan.todo)
    withdrawn = plan.withdrawn_count
    lines = [f"{asked:,} tasks: {asked - todo:,} already in the store, {todo:,} to run."]
    lines += [f"Outdated: {reason}." for reason in plan.reasons]
    if withdrawn:
        verb = "would be" if dry_run else "are"
        fate = "to be recomputed"
        if plan.replaced < withdrawn:
            fate = f"{plan.replaced:,} {fate}, and {withdrawn - plan.replaced:,} that the study no longer asks for"
        lines.append(f"{withdrawn:,} stored result(s) {verb} withdrawn: {fate}. The restore command brings them back.")
    return lines


class Observer:
    """Shows no progress. It passes on warnings and the tasks' output, and describes a plan that withdraws results."""

    wants_dashboard = False
    """Whether a local cluster should serve Dask's dashboard, and print its address."""

    def started(self, plan: Plan) -> None:
        """Called once the store is open, before any task runs. With several rounds, it is called for each."""
        if plan.withdrawn_count:
            self.say(*describe_plan(plan))

    def progress(self, finished: int, seconds_left: float) -> None:
        """Called at every step of the driver, so it must be quick. `seconds_left` is NaN while it is unknown."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def say(self, *lines: str) -> None:
        print(*lines, sep="\n")

    def show_output(self, text: str) -> None:
        """Pass on what the tasks have printed in their runners."""
        sys.stderr.write(text)

    def close(self, complete: bool) -> None:
        """Called after each round, and even if `started` never was. `complete` says if every task has an outcome."""


class NotebookObserver(Observer):
    """Shows one progress bar in a notebook's cell, and redraws it in place."""

    wants_dashboard = True

    def __init__(self) -> None:
        self._display: DisplayHandle | None = None
        self._total = 0
        self._finished = 0
        self._drawn_at = 0.0
        self._created_at = time.monotonic()

    def started(self, plan: Plan) -> None:
        self.say(*describe_plan(plan))
        if total := len(plan.todo):
            self._total = total
            self._finished = 0
            self._display = None  # Each round has a bar of its own.
            self._draw("")

    def progress(self, finished: int, seconds_left: float) -> None:
        self._finished = finished
        if time.monotonic() - self._drawn_at > _REDRAW_SECONDS:
            self._draw("" if math.isnan(seconds_left) else f", about {duration(seconds_left)} left")

    def close(self, complete: bool) -> None:
        if not self._display:
            return
        if complete:
            self._finished = self._total
            self._draw(f" in {duration(time.monotonic() - self._created_at)}")
        else:
            self._draw(", stopped")

    def _draw(self, suffix: str) -> None:
        """Show the bar, with the count of finished tasks and then `suffix` beside it."""
        from IPython.display import display

        text = f"{self._finished:,} of {self._total:,} tasks{suffix}"
        bar = f'<progress value="{self._finished}" max="{self._total}"></progress> {html.escape(text)}'
        content = {"text/plain": text, "text/html": bar}
        if self._display:
            self._display.update(content, raw=True)
        else:
            self._display = display(content, raw=True, display_id=True)
        self._drawn_at = time.monotonic()


def default_observer() -> Observer:
    """Return the observer for `bench.run`: one with a progress bar in a Jupyter kernel, and a quiet one elsewhere."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return NotebookObserver() if hasattr(shell, "kernel") else Observer()
