"""The dependency tracker: it records what each of the user's problems and methods really uses as its tasks run.

A runner calls `Tracker.begin` for each batch, `Tracker.attribute_to` whenever the work passes between a problem and a
method, and `Tracker.report` after each task. In between, three hooks feed the tracker: an import hook (`importing`),
an audit hook (`accesses`), and a hook on the environment (`environment`). The driver adds the reported parts to the
stored definitions.

Python imports a module only once, so a second method that used it would go unnoticed. Each problem and each method
therefore has its own copies of the user's modules, which are in `sys.modules` only while it is the active one.
"""

import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType, ModuleType
from typing import NamedTuple, Protocol

from bench.changes import content_digests
from bench.changes.dependencies import UsageReport
from bench.changes.parts import DependencyKind, Key, Parts, untracked_part
from bench.changes.runtime import accesses, callers, environment
from bench.changes.runtime.accesses import Access, Mode, UntrackedAction
from bench.changes.runtime.callers import Caller
from bench.changes.runtime.importing import Importer
from bench.schema import CHANGED_DURING_RUN


class _FileState(NamedTuple):
    """What shows, without reading a file, whether it has been modified."""

    modified_ns: int
    size: int


def _file_state(path: str) -> _FileState | None:
    """Return a file's state, or None if there is no regular file. An empty SQLite log counts as none."""
    with suppress(OSError, ValueError):
        status = os.stat(path)
        is_empty_log = path.endswith(content_digests.SQLITE_LOG_SUFFIX) and status.st_size == 0
        if stat.S_ISREG(status.st_mode) and not is_empty_log:
            return _FileState(status.st_mtime_ns, status.st_size)
    return None


class Subject(Protocol):
    """A problem or a method. `kind` is the word "problem" or "method", and `own` says whether it is the user's."""

    @property
    def kind(self) -> str: ...
    @property
    def label(self) -> str: ...
    @property
    def own(self) -> bool: ...


@dataclass
class _Usage:
    """All that one of the user's problems or methods has been seen to use in this process."""

    kind: str
    label: str
    parts: Parts = field(default_factory=dict)
    """The dependencies that have been reported."""
    modules: dict[str, ModuleType | None] = field(default_factory=dict)
    """Its copies of the user's modules. A value is None until the module has been taken out of `sys.modules`."""
    pending_files: dict[tuple[str, Mode], _FileState | None] = field(default_factory=dict)
    """The paths touched since the last report, each with its state just before the first such access."""
    pending_parts: Parts = field(default_factory=dict)
    """The environment variables and the untracked actions noticed since the last report."""
    first_states: dict[str, _FileState | None] = field(default_factory=dict)
    """The state in which each reported file was first read."""
    listed_folders: set[str] = field(default_factory=set)
    """The absolute paths of the folders that it has listed."""
    reported_in_batch: bool = False


class Tracker:
    """Tracks dependencies in one runner, and passes each `UsageReport` to `send`.

    The hooks are installed when the first problem or method of the user's own turns up, so that a study of built-ins
    does not pay for them. They then stay for the life of the process.
    """

    def __init__(self, send: Callable[[UsageReport], None]) -> None:
        self._send = send
        self._usages: dict[Key, _Usage] = {}
        self._active: _Usage | None = None
        """The problem or method to which accesses are attributed. While it is None, they are ignored."""
        self._importer: Importer | None = None
        self._written: set[str] = set()
        """The absolute paths that any task has written. They count as outputs, and not as dependencies."""
        self._helpers = b""
        self._initial_folder = ""
        """The working folder when the hooks were installed."""

    def begin(self, helpers: bytes) -> None:
        """Start a batch. `helpers` is a pickle of the study's folder and the user's modules, for `Importer`.

        Each batch reports all the known dependencies again, since the outcome of an earlier one may have been lost.
        """
        self._helpers = helpers
        for usage in self._usages.values():
            usage.reported_in_batch = False

    def close(self) -> None:
        if self._importer:
            self._importer.close()

    def attribute_to(self, subject: Subject | None) -> None:
        """Attribute all that happens from now on to a problem or a method. For None or a built-in, ignore it all."""
        usage = None
        if subject and subject.own:
            key = subject.kind, subject.label
            if key not in self._usages:
                self._usages[key] = _Usage(subject.kind, subject.label)
            usage = self._usages[key]
            if self._importer is None:
                self._install_hooks()
        if usage is not self._active:
            self._swap_modules(self._active, usage)
            self._active = usage

    def report(self, *subjects: Subject) -> None:
        """Report what a task's problem and method have used, unless this batch has reported all of that already.

        Call this before the task's result is sent, so that no result is stored without its dependencies.
        """
        self.attribute_to(None)
        for subject in subjects:
            usage = self._usages.get((subject.kind, subject.label))
            if usage is not None:
                self._report_usage(usage)

    def _install_hooks(self) -> None:
        self._importer = Importer(self._helpers, self._on_own_module, self._on_library)
        self._initial_folder = os.getcwd()
        sys.addaudithook(self._on_audit_event)
        environment.watch(self._on_variable)

    @staticmethod
    def _swap_modules(outgoing: _Usage | None, incoming: _Usage | None) -> None:
        """Take one subject's copies of the user's modules out of `sys.modules`, and put another's in."""
        if outgoing:
            outgoing.modules = {name: sys.modules.pop(name, None) for name in outgoing.modules}
        if incoming:
            sys.modules.update({name: module for name, module in incoming.modules.items() if module})

    def _on_own_module(self, name: str, parts: Parts) -> None:
        if self._active is not None:
            self._active.modules[name] = None
            self._report_import(self._active, parts)

    def _on_library(self, parts: Parts) -> None:
        """Record a package that is first imported while a method runs. For a problem, such an import does not count."""
        usage = self._active
        if usage is not None and usage.kind == "method" and parts.keys() - usage.parts.keys():
            self._report_import(usage, parts)

    def _report_import(self, usage: _Usage, parts: Parts) -> None:
        """Report an import at once, and not after the task, because the task may yet be killed."""
        usage.parts |= parts
        self._send(UsageReport(usage.kind, usage.label, parts))

    def _on_variable(self, name: str, value: str | None) -> None:
        part = DependencyKind.VARIABLE.part(name)
        if self._active and part not in self._active.parts:
            self._active.pending_parts.setdefault(part, content_digests.variable_digest(value))

    def _on_audit_event(self, event: str, arguments: tuple[object, ...]) -> None:
        """Python calls this for every audit event in the process, so the irrelevant ones must return quickly."""
        if event not in accesses.TRANSLATORS:
            return
        usage = self._active
        if usage is None:
            return
        # Python calls the hook directly, so the frame above this one is the code that makes the access.
        frame = sys._getframe(1)
        # An exception here would be raised in the user's call. If its arguments are bad, that call will say so itself.
        with suppress(OSError, ValueError, TypeError):
            for finding in accesses.TRANSLATORS[event](*arguments):
                if isinstance(finding, UntrackedAction):
                    self._note_untracked(usage, finding, frame)
                elif finding.path:
                    self._note_access(usage, finding, frame)

    @staticmethod
    def _note_untracked(usage: _Usage, untracked: UntrackedAction, frame: FrameType) -> None:
        caller = callers.classify_caller(frame)
        if caller is Caller.USER or (caller is Caller.LIBRARY and not untracked.only_by_user):
            usage.pending_parts[untracked_part(untracked.action)] = ""

    def _note_access(self, usage: _Usage, access: Access, frame: FrameType) -> None:
        """Remember an access to a path. Files are digested only after the task, outside the time that is measured."""
        absolute_path = os.path.abspath(access.path)
        if access.mode is Mode.WRITE:
            self._written.add(absolute_path)
            return
        if absolute_path in self._written and access.mode is not Mode.LIST:
            return  # The task reads back an output.
        caller = callers.classify_caller(frame, lists_folder=access.mode is Mode.LIST)
        if access.mode is Mode.MENTION and caller is Caller.USER:
            # A command names the system's programs too. They are not data, and the rule for libraries leaves them out.
            caller = Caller.LIBRARY
        if caller is Caller.INFRASTRUCTURE or not callers.may_be_users_data(absolute_path, caller):
            return
        if access.mode is Mode.LIST:
            usage.listed_folders.add(absolute_path)
            return
        # A relative path is stored as it is, unless the task has moved to a folder that the driver would not start at.
        path = access.path if os.getcwd() == self._initial_folder else absolute_path
        usage.pending_files.setdefault((path, access.mode), _file_state(path))

    def _report_usage(self, usage: _Usage) -> None:
        self._note_outputs(usage)
        found = self._file_parts(usage) | usage.pending_parts
        usage.pending_files.clear()
        usage.pending_parts.clear()

        new_parts = {part: digest for part, digest in found.items() if usage.parts.get(part) != digest}
        usage.parts |= new_parts
        if usage.parts and (new_parts or not usage.reported_in_batch):
            self._send(UsageReport(usage.kind, usage.label, usage.parts))
        usage.reported_in_batch = True

    def _note_outputs(self, usage: _Usage) -> None:
        """Find the outputs among the pending files, and note those whose old content the task may have read.

        A file that was opened for both reading and writing, or only mentioned, is an output if its state has changed.
        """
        for (path, mode), state_before in usage.pending_files.items():
            absolute_path = os.path.abspath(path)
            if mode is not Mode.READ and _file_state(path) != state_before:
                self._written.add(absolute_path)
            was_read = mode is not Mode.MENTION and state_before is not None
            if was_read and absolute_path in self._written:
                # The old content is gone, so it cannot be digested.
                usage.pending_parts[untracked_part(f"both reads and writes {path}")] = ""

    def _file_parts(self, usage: _Usage) -> Parts:
        """Digest the files that were read since the last report, and the folders that were listed to find them."""
        parts = {}
        for (path, mode), state_before in usage.pending_files.items():
            absolute_path = os.path.abspath(path)
            state_now = _file_state(path)
            is_reported = path in usage.first_states and usage.first_states[path] == state_before == state_now
            if is_reported or absolute_path in self._written or os.path.isdir(path):
                continue
            # Skip a temporary file, and a word in a command that names no file. But a file that the task tried to
            # open and did not find is a dependency, since the result may change once it exists.
            if state_now is None and (state_before is not None or mode is Mode.MENTION):
                continue
            first_state = usage.first_states.setdefault(path, state_before)
            is_unmodified = first_state == state_before == state_now
            digest = content_digests.file_digest(path) if is_unmodified else CHANGED_DURING_RUN
            parts[DependencyKind.FILE.part(path)] = digest
            parts |= _folder_parts(Path(path), usage.listed_folders)
        return parts


def _folder_parts(file: Path, listed_folders: set[str]) -> Parts:
    """Return a part for each folder on the way to a file that has been listed, as by `glob`.

    The task may have found the file in that way, so a new entry with the same suffix may change its result.
    """
    parts = {}
    for entry in (file, *file.parents):
        if entry.name and os.path.abspath(entry.parent) in listed_folders:
            folder = os.path.dirname(entry) or "."
            part = DependencyKind.FOLDER.part(f"{folder} *{entry.suffix}")
            parts[part] = content_digests.folder_digest(folder, entry.suffix)
    return parts
