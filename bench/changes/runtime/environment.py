"""Tell `tracker` which environment variables the user's code reads.

Python raises no audit event for that, so the class of `os.environ` is replaced by a subclass that reports each lookup.
The object stays the same, so references that were taken earlier, as by `from os import environ`, are watched too.
"""

import os
import sys
from collections.abc import Callable, Iterator

from bench.changes.runtime.callers import is_users_environ_access


def watch(on_read: Callable[[str, str | None], None]) -> None:
    """From now on, call `on_read(name, value)` whenever the user's code asks for a variable by its name.

    `value` is None if the variable is not set. A copy of the whole environment, as for a child process, does not count.
    """

    class Watched(type(os.environ)):  # type: ignore[misc]
        # Both special methods pass on `sys._getframe(1)`, their caller's frame, so that call cannot move to a helper.

        _just_listed: set[str] = set()
        """A copy lists all the names and then looks each one up, so one lookup of each listed name is ignored."""

        def __iter__(self) -> Iterator[str]:
            names = list(super().__iter__())
            if is_users_environ_access(sys._getframe(1)):
                self._just_listed = set(names)
            return iter(names)

        def __getitem__(self, name: str) -> str:
            value = None
            try:
                value = super().__getitem__(name)
                return value
            finally:
                # This runs after a KeyError too: the results also depend on a variable's not being set.
                if is_users_environ_access(sys._getframe(1)):
                    self._note_lookup(name, value)

        def _note_lookup(self, name: str, value: str | None) -> None:
            if name in self._just_listed:
                self._just_listed.remove(name)
            else:
                on_read(name, value)

    os.environ.__class__ = Watched
