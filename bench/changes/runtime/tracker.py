"""Track the modules and files that each of the user's problems and methods really uses, as its tasks run.

Each has its own copy of the user's modules, so that none is overlooked for having been imported by another.
"""

import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType, ModuleType
from typing import Protocol

from bench.changes import sources
from bench.changes.dependencies import UsageReport
from bench.changes.runtime import accesses, callers, environment
from bench.changes.runtime.accesses import Access, Mode, Untracked
from bench.changes.runtime.callers import Caller
from bench.changes.runtime.importing import Importer
from bench.schema import UNSETTLED, UNTRACKED

State = tuple[int, int] | None
"""A file's time of change and its size, or None where there is no regular file."""


def _state(path: str) -> State:
    with suppress(OSError, ValueError):
        found = os.stat(path)
        is_empty_log = path.endswith(sources.SQLITE_LOG) and not found.st_size
        if stat.S_ISREG(found.st_mode) and not is_empty_log:
            return found.st_mtime_ns, found.st_size
    return None


class Subject(Protocol):
    """A problem or a method. `kind` says which, and `own` whether it is the user's."""

    @property
    def kind(self) -> str: ...
    @property
    def label(self) -> str: ...
    @property
    def own(self) -> bool: ...


@dataclass
class _User:
    """One problem or method."""

    kind: str
    label: str
    parts: dict[str, str] = field(default_factory=dict)
    modules: dict[str, ModuleType | None] = field(default_factory=dict)
    opened: dict[tuple[str, Mode], State] = field(default_factory=dict)
    """The files touched since the last report, as they were just before."""
    noticed: dict[str, str] = field(default_factory=dict)
    """The other parts found since the last report."""
    read: dict[str, State] = field(default_factory=dict)
    listed: set[str] = field(default_factory=set)
    told: bool = False


class Tracker:
    """Watches a runner from the first time that it meets something of the user's own."""

    def __init__(self, send: Callable[[UsageReport], None]) -> None:
        self._send = send
        self._users: dict[tuple[str, str], _User] = {}
        self._now: _User | None = None
        self._importer: Importer | None = None
        self._written: set[str] = set()
        self._helpers = b""
        self._first_folder = ""

    def begin(self, helpers: bytes) -> None:
        """Start a batch. Each delivery is complete in itself, since an earlier one may have been lost."""
        self._helpers = helpers
        for user in self._users.values():
            user.told = False

    def close(self) -> None:
        if self._importer:
            self._importer.close()

    def turn_to(self, subject: Subject | None) -> None:
        """Put all that happens from now on down to a problem or a method."""
        user = None
        if subject and subject.own:
            key = subject.kind, subject.label
            user = self._users.get(key) or self._users.setdefault(key, _User(*key))
            if self._importer is None:
                self._importer = Importer(self._helpers, self._imported)
                self._first_folder = os.getcwd()
                sys.addaudithook(self._hear)
                environment.watch(self._read_variable)
        if user is not self._now:
            if self._now:
                self._now.modules = {name: sys.modules.pop(name, None) for name in self._now.modules}
            if user:
                sys.modules.update({name: module for name, module in user.modules.items() if module})
            self._now = user

    def _imported(self, name: str | None, parts: dict[str, str]) -> None:
        user = self._now
        if user is not None and (name or (user.kind == "method" and parts.keys() - user.parts.keys())):
            user.modules.update({name: None} if name else {})
            user.parts |= parts
            self._send(UsageReport(user.kind, user.label, parts))  # at once: the task may yet be killed

    def _read_variable(self, name: str, value: str | None) -> None:
        if self._now and f"variable {name}" not in self._now.parts:
            self._now.noticed.setdefault(f"variable {name}", sources.text_digest(value))

    def _hear(self, event: str, arguments: tuple[object, ...]) -> None:
        if event not in accesses.READERS or (user := self._now) is None:
            return
        frame = sys._getframe(1)
        # An exception here would be raised in the user's call. What is malformed is for that call to refuse.
        with suppress(OSError, ValueError, TypeError):
            for found in accesses.READERS[event](*arguments):
                if isinstance(found, Untracked):
                    self._note_untracked(user, found, frame)
                elif found.path:
                    self._note_access(user, found, frame)

    @staticmethod
    def _note_untracked(user: _User, found: Untracked, frame: FrameType) -> None:
        by = callers.caller(frame)
        if by is Caller.USER or (by is Caller.LIBRARY and not found.if_direct):
            user.noticed[UNTRACKED + found.action] = ""

    def _note_access(self, user: _User, access: Access, frame: FrameType) -> None:
        whole = os.path.abspath(access.path)
        if access.mode is Mode.WRITE:
            self._written.add(whole)
            return
        by = callers.caller(frame, listing=access.mode is Mode.LIST)
        if access.mode is Mode.MENTION and by is Caller.USER:
            by = Caller.LIBRARY  # the system's programs are no data
        if by is Caller.BYSTANDER or not callers.is_data(whole, by):
            return
        if access.mode is Mode.LIST:
            user.listed.add(whole)
        else:
            path = access.path if os.getcwd() == self._first_folder else whole
            user.opened.setdefault((path, access.mode), _state(path))

    def _note_outputs(self, user: _User) -> None:
        """Find the files that a task has written through an access that may just as well have only read."""
        for (path, mode), before in user.opened.items():
            whole = os.path.abspath(path)
            if mode is Mode.READ or whole in self._written or _state(path) == before:
                continue
            self._written.add(whole)
            if mode is Mode.UPDATE and before is not None:
                user.noticed[f"{UNTRACKED}both reads and writes {path}"] = ""

    def _files(self, user: _User) -> dict[str, str]:
        """Digest what was read since the last report. What the tasks write themselves is not their input."""
        parts = {}
        for (path, mode), before in user.opened.items():
            whole, now = os.path.abspath(path), _state(path)
            is_known = path in user.read and user.read[path] == before == now
            if is_known or whole in self._written or os.path.isdir(path):
                continue
            if now is None and (before is not None or mode is Mode.MENTION):
                continue  # a temporary file, or a word that names none
            settled = user.read.setdefault(path, before) == before == now
            parts[f"file {path}"] = sources.file_digest(path) if settled else UNSETTLED
            # The task may have found the file by listing any folder on the way to it.
            for entry in (Path(path), *Path(path).parents):
                if entry.name and os.path.abspath(entry.parent) in user.listed:
                    folder = os.path.dirname(entry) or "."
                    parts[f"folder {folder} *{entry.suffix}"] = sources.folder_digest(folder, entry.suffix)
        return parts

    def report(self, *subjects: Subject) -> None:
        """Tell what a task has used. This goes ahead of its result."""
        self.turn_to(None)
        for user in filter(None, (self._users.get((subject.kind, subject.label)) for subject in subjects)):
            self._note_outputs(user)
            found = self._files(user) | user.noticed
            news = {part: digest for part, digest in found.items() if user.parts.get(part) != digest}
            user.opened.clear()
            user.noticed.clear()
            user.parts |= news
            if user.parts and (news or not user.told):
                self._send(UsageReport(user.kind, user.label, user.parts))
            user.told = True
