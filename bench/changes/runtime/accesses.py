"""Turn Python's audit events into the files that a task touches, and into notes of what cannot be followed.

The events and their arguments are listed in the "Audit events table" of Python's documentation.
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

from bench.changes.sources import SQLITE_LOG


class Mode(Enum):
    READ = auto()
    WRITE = auto()
    UPDATE = auto()
    """Opened for reading and writing. It is an input as long as the task leaves it as it was."""
    MENTION = auto()
    """Named in a command, perhaps as its input, perhaps as its output, and perhaps no file at all."""
    LIST = auto()


class Access(NamedTuple):
    mode: Mode
    path: str


class Untracked(NamedTuple):
    """`action` completes "a task ...". With `if_direct`, it counts only if the user's own code does it."""

    action: str
    if_direct: bool = False


Findings = Iterator[Access | Untracked]

_SHELLS = ("sh", "bash", "dash", "zsh", "cmd", "cmd.exe")
_SHELL_OPERATORS = re.compile(r"[\s<>|;&()`=]+")


def _text(path: object) -> str:
    """Return a path as text, or "" for anything else, such as a file descriptor."""
    return os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""


def _open(given: object, _mode: object, flags: int) -> Findings:
    path = _text(given)
    if path.endswith(".pyc"):
        with suppress(ValueError):
            path = importlib.util.source_from_cache(path)
    if flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
        yield Access(Mode.WRITE, path)
    elif flags & os.O_RDWR:
        yield Access(Mode.UPDATE, path)
    else:
        yield Access(Mode.READ, path)


def _list(given: object) -> Findings:
    yield Access(Mode.LIST, _text(given))


def _give_name(_source: object, target: object, *_: object) -> Findings:
    """A file that is written under another name, and then moved into place, is the task's output too."""
    yield Access(Mode.WRITE, _text(target))


def _load_library(given: object) -> Findings:
    path = _text(given)
    if os.path.isfile(path):
        yield Access(Mode.READ, path)
    yield Untracked(f"calls the compiled library {os.path.basename(path) or 'of the system'}", if_direct=True)


def _connect_to_sqlite(given: object) -> Findings:
    path = _text(given)
    if path.startswith("file:"):
        path = unquote(urlsplit(path).path)
        path = re.sub(r"^/(?=[A-Za-z]:/)", "", path)  # a Windows drive
    if os.path.isfile(path):
        yield Access(Mode.UPDATE, path)
        yield Access(Mode.UPDATE, path + SQLITE_LOG)
    elif path != ":memory:":
        yield Access(Mode.MENTION, path)


def _words(argument: str) -> set[str]:
    """Return all that may be a path in an argument, which may be an option such as --in=k.txt, or a whole script."""
    words = {argument, *_SHELL_OPERATORS.split(argument)}
    with suppress(ValueError):
        words.update(shlex.split(argument))
    return {os.path.expandvars(os.path.expanduser(word)) for word in words if word and "\0" not in word}


def _run(program: object, arguments: object, folder: object = None, *_: object) -> Findings:
    listed = arguments if isinstance(arguments, list | tuple) else [arguments]
    command = [_text(argument) for argument in listed]
    name = os.path.basename(_text(program))
    yield Untracked("runs a shell command" if name in _SHELLS or not name else f"runs the program {name}")
    if found := shutil.which(_text(program)):
        yield Access(Mode.MENTION, found)
    for argument in command:
        for word in _words(argument):
            yield Access(Mode.MENTION, os.path.join(_text(folder), word))


def _fork() -> Findings:
    yield Untracked("starts another process")


def _use_network(*_: object) -> Findings:
    yield Untracked("uses the network")


READERS: dict[str, Callable[..., Findings]] = {
    "open": _open,
    "os.rename": _give_name,
    "os.link": _give_name,
    "os.listdir": _list,
    "os.scandir": _list,
    "ctypes.dlopen": _load_library,
    "sqlite3.connect": _connect_to_sqlite,
    "subprocess.Popen": _run,
    "os.system": lambda command: _run("sh", command),
    "os.exec": lambda program, arguments, _: _run(program, arguments),
    "os.posix_spawn": lambda program, arguments, _: _run(program, arguments),
    "os.spawn": lambda _mode, program, arguments, _: _run(program, arguments),
    "os.fork": _fork,
    "os.forkpty": _fork,
    "socket.connect": _use_network,
}
"""By event, the function that takes its arguments."""
