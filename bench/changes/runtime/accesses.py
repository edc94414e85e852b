"""Translate Python's audit events into the files that a task touches, and into actions that cannot be tracked.

Python raises an audit event just before it opens a file, starts a process, and so on. The events and their arguments
are listed in the "Audit events table" of its documentation. `tracker` receives them, calls the function that
`TRANSLATORS` names, and decides which of the findings are dependencies.
"""

import importlib.util
import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from bench.changes.content_digests import SQLITE_LOG_SUFFIX


class Mode(Enum):
    """The way in which a task touches a path."""

    READ = auto()
    WRITE = auto()
    READ_WRITE = auto()
    """The file is opened for both. It is an input as long as the task leaves it as it was."""
    MENTION = auto()
    """The path is only named, as in a command. It may be an input, an output, or no file at all."""
    LIST = auto()
    """The path is a folder, and its entries are listed."""


class Access(NamedTuple):
    """A path as the task gave it. It is empty if the task gave something else, such as a file descriptor."""

    mode: Mode
    path: str


class UntrackedAction(NamedTuple):
    """Something through which a task may read data unseen."""

    action: str
    """Completes the sentence "a task ..." in a warning. It also names a stored part, so it must not be reworded."""
    only_by_user: bool = False
    """Whether it counts only if the user's own code does it, and not if a library does."""


Findings = Iterator[Access | UntrackedAction]

_SHELLS = ("sh", "bash", "dash", "zsh", "cmd", "cmd.exe")
_SHELL_SEPARATORS = re.compile(r"[\s<>|;&()`=]+")
"""What may stand next to a path in a shell command, or in an option."""
_SLASH_BEFORE_DRIVE = re.compile(r"^/(?=[A-Za-z]:/)")
"""The first slash in the path of a Windows URI such as file:///C:/data.db."""
_OUTPUT_FLAGS = os.O_WRONLY | os.O_TRUNC | os.O_EXCL
"""With any of these flags, nothing that a file held before can be read."""


def _as_text(path: object) -> str:
    """Return a path as text, or "" for anything else, such as a file descriptor or None."""
    if isinstance(path, str | bytes | os.PathLike):
        return os.fsdecode(path)
    return ""


def _open(file: object, _mode: object, flags: int) -> Findings:
    path = _as_text(file)
    if path.endswith(".pyc"):  # Cached bytecode stands for its source file.
        with suppress(ValueError):
            path = importlib.util.source_from_cache(path)
    if flags & _OUTPUT_FLAGS:
        yield Access(Mode.WRITE, path)
    elif flags & os.O_RDWR:
        yield Access(Mode.READ_WRITE, path)
    else:
        yield Access(Mode.READ, path)


def _list_folder(folder: object) -> Findings:
    yield Access(Mode.LIST, _as_text(folder))


def _rename_or_link(_source: object, target: object, *_: object) -> Findings:
    """A file that is written under another name, and then moved into place, is the task's output too."""
    yield Access(Mode.WRITE, _as_text(target))


def _load_library(library: object) -> Findings:
    """A library that is loaded by its path is a dependency. Either way, what its code then reads is not seen."""
    path = _as_text(library)
    if os.path.isfile(path):
        yield Access(Mode.READ, path)
    name = os.path.basename(path) or "of the system"
    yield UntrackedAction(f"calls the compiled library {name}", only_by_user=True)


def _connect_to_sqlite(database: object) -> Findings:
    """SQLite opens its files in compiled code, so this event stands for the database and for its log."""
    path = _as_text(database)
    if path.startswith("file:"):
        path = unquote(urlsplit(path).path)
        path = _SLASH_BEFORE_DRIVE.sub("", path)
    if os.path.isfile(path):
        yield Access(Mode.READ_WRITE, path)
        yield Access(Mode.READ_WRITE, path + SQLITE_LOG_SUFFIX)
    elif path != ":memory:":
        yield Access(Mode.MENTION, path)


def _possible_paths(argument: str) -> set[str]:
    """Return all that may be a path in a command's argument, which may be an option like --in=k.txt, or a script."""
    words = {argument, *_SHELL_SEPARATORS.split(argument)}
    with suppress(ValueError):  # The quotes do not pair up.
        words.update(shlex.split(argument))
    return {os.path.expandvars(os.path.expanduser(word)) for word in words if word and "\0" not in word}


def _run_program(program: object, arguments: object, working_folder: object = None, *_: object) -> Findings:
    """What another process opens is not seen, but the program and any files that its command names can be tracked."""
    if not isinstance(arguments, list | tuple):
        arguments = [arguments]
    command = [_as_text(argument) for argument in arguments]
    name = os.path.basename(_as_text(program))
    if name in _SHELLS or not name:
        yield UntrackedAction("runs a shell command")
    else:
        yield UntrackedAction(f"runs the program {name}")
    executable = shutil.which(_as_text(program))
    if executable:
        yield Access(Mode.MENTION, executable)
    for argument in command:
        for path in _possible_paths(argument):
            yield Access(Mode.MENTION, os.path.join(_as_text(working_folder), path))


def _fork() -> Findings:
    yield UntrackedAction("starts another process")


def _use_network(*_: object) -> Findings:
    yield UntrackedAction("uses the network")


TRANSLATORS: dict[str, Callable[..., Findings]] = {
    "open": _open,
    "os.rename": _rename_or_link,
    "os.link": _rename_or_link,
    "os.listdir": _list_folder,
    "os.scandir": _list_folder,
    "ctypes.dlopen": _load_library,
    "sqlite3.connect": _connect_to_sqlite,
    "subprocess.Popen": _run_program,
    "os.system": lambda command: _run_program("sh", command),
    "os.exec": lambda program, arguments, _environment: _run_program(program, arguments),
    "os.posix_spawn": lambda program, arguments, _environment: _run_program(program, arguments),
    "os.spawn": lambda _mode, program, arguments, _environment: _run_program(program, arguments),
    "os.fork": _fork,
    "os.forkpty": _fork,
    "socket.connect": _use_network,
}
"""For each audit event that matters, the function that takes its arguments and yields what they mean."""
