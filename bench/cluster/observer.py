"""Who hears how a submission goes: nobody, or a notebook. The terminal's observer is with the commands."""

import html
import math
import sys
import time
import warnings
from typing import Any

from bench.store.plan import Plan
from bench.text import duration


def announcement(plan: Plan, will: str = "are") -> list[str]:
    """Say what a plan runs, and what it withdraws."""
    asked, todo, count = len(plan.asked), len(plan.todo), plan.withdrawn_count
    lines = [f"{asked:,} tasks: {asked - todo:,} already in the store, {todo:,} to run."]
    lines += [f"Outdated: {reason}." for reason in plan.reasons]
    if count:
        fate = "to be recomputed"
        if plan.replaced < count:
            fate = f"{plan.replaced:,} {fate}, and {count - plan.replaced:,} that the study no longer asks for"
        lines.append(f"{count:,} stored result(s) {will} withdrawn: {fate}. The restore command brings them back.")
    return lines


class Observer:
    """Passes on warnings and what methods print. It speaks only if results are withdrawn."""

    wants_dashboard = False

    def started(self, plan: Plan) -> None:
        if plan.withdrawn_count:
            self.say(*announcement(plan))

    def progress(self, finished: int, seconds_left: float) -> None:
        pass

    def notice(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def say(self, *lines: str) -> None:
        print(*lines, sep="\n")

    def printed(self, text: str) -> None:
        sys.stderr.write(text)

    def close(self, complete: bool) -> None:
        pass


class Notebook(Observer):
    """Shows one bar, and rewrites it in place."""

    wants_dashboard = True

    def __init__(self) -> None:
        self._handle: Any = None
        self._total, self._finished, self._shown = 0, 0, 0.0
        self._started = time.monotonic()

    def _show(self, note: str) -> None:
        from IPython.display import display

        text = f"{self._finished:,} of {self._total:,} tasks{note}"
        bar = f'<progress value="{self._finished}" max="{self._total}"></progress> {html.escape(text)}'
        content = {"text/plain": text, "text/html": bar}
        if self._handle:
            self._handle.update(content, raw=True)
        else:
            self._handle = display(content, raw=True, display_id=True)
        self._shown = time.monotonic()

    def started(self, plan: Plan) -> None:
        self.say(*announcement(plan))
        if total := len(plan.todo):
            self._total = total
            self._show("")

    def progress(self, finished: int, seconds_left: float) -> None:
        self._finished = finished
        if time.monotonic() - self._shown > 0.5:
            self._show("" if math.isnan(seconds_left) else f", about {duration(seconds_left)} left")

    def close(self, complete: bool) -> None:
        if self._handle:
            self._finished = self._total if complete else self._finished
            self._show(f" in {duration(time.monotonic() - self._started)}" if complete else ", stopped")


def for_python() -> Observer:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return Notebook() if hasattr(shell, "kernel") else Observer()
