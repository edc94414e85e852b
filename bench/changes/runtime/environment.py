"""Notice which environment variables the user's code reads. Python raises no audit event for that."""

import os
import sys
from collections.abc import Callable, Iterator

from bench.changes.runtime.callers import is_from_user


def watch(on_read: Callable[[str, str | None], None]) -> None:
    """From now on, call `on_read(name, value)` whenever the user's code asks for a variable by its name."""

    class Watched(type(os.environ)):  # type: ignore[misc]
        # A copy of the whole environment, as for a child process, asks for each name just after listing it.
        _listed: set[str] = set()

        def __iter__(self) -> Iterator[str]:
            names = list(super().__iter__())
            if is_from_user(sys._getframe(1)):
                self._listed = set(names)
            return iter(names)

        def __getitem__(self, name: str) -> str:
            value = None
            try:
                value = super().__getitem__(name)
                return value
            finally:
                if is_from_user(sys._getframe(1)):
                    self._note(name, value)

        def _note(self, name: str, value: str | None) -> None:
            if name in self._listed:
                self._listed.remove(name)
            else:
                on_read(name, value)

    os.environ.__class__ = Watched
