"""See which modules and files each of the user's problems and methods really uses, as its tasks run.

Each has its own copy of the user's modules, so that none is overlooked for having been imported by another.
"""

import importlib.util
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bench.cluster.importing import Importer
from bench.cluster.messages import Parcel, Seen
from bench.ownership import is_own_file
from bench.schema import UNSETTLED
from bench.study import sources
from kernels.cache import cache_folder

_EVENTS = frozenset({"open", "os.listdir", "os.scandir", "ctypes.dlopen", "sqlite3.connect", "subprocess.Popen"})
_SYSTEM = (
    *(f"/{top}/" for top in ("proc", "sys", "dev", "etc", "bin", "sbin", "lib", "lib64", "System")),
    *(f"/usr/{folder}/" for folder in ("share", "lib", "lib64", "bin", "sbin")),
    sys.executable,
)
_BYSTANDERS = ("tokenize", "linecache", "numba", "bench.cluster", "bench.study", "bench.methods", "kernels")
"""They read source files to quote or to digest them, compiled kernels, and the peers' libraries."""
_CALLERS = ("bench.cluster.runner", "bench.cluster.shipping", "bench.methods.custom")


def _state(path: str) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        found = os.stat(path)
        return found.st_mtime_ns, found.st_size
    return None


def _on_the_users_behalf(frame: Any, listing: bool) -> bool:
    """Say whether a call comes from the user's code, and not from a library that is loading or looking around."""
    while frame is not None and not (is_own_file(file := frame.f_code.co_filename) and file != "<string>"):
        module = str(frame.f_globals.get("__name__"))
        if module.startswith(_BYSTANDERS) and module not in _CALLERS:
            return False
        if frame.f_code.co_name == "<module>" and module != "__main__" or (listing and "importlib" in module):
            return False
        frame = frame.f_back
    return True


@dataclass
class _User:
    """One problem or method."""

    kind: str
    label: str
    parts: dict[str, str] = field(default_factory=dict)
    modules: dict[str, Any] = field(default_factory=dict)
    opened: dict[str, tuple[int, int] | None] = field(default_factory=dict)  # since the last report
    read: dict[str, tuple[int, int] | None] = field(default_factory=dict)
    listed: set[str] = field(default_factory=set)
    told: bool = False


class Witness:
    """Watches a runner from the first time that it meets something of the user's own."""

    def __init__(self, send: Callable[[Seen], None]) -> None:
        self._send, self._users = send, dict[tuple[str, str], _User]()
        self._now: _User | None = None
        self._importer: Importer | None = None
        self._written: set[str] = set()
        self._helpers = b""

    def begin(self, helpers: bytes) -> None:
        """Start a batch. Each delivery is complete in itself, since an earlier one may have been lost."""
        self._helpers = helpers
        for user in self._users.values():
            user.told = False

    def close(self) -> None:
        if self._importer:
            self._importer.close()

    def turn_to(self, parcel: Parcel | None) -> None:
        """Put all that happens from now on down to a problem or a method."""
        user = None
        if parcel and parcel.own:
            user = self._users.get(parcel[:2]) or self._users.setdefault(parcel[:2], _User(*parcel[:2]))
            if self._importer is None:
                self._importer = Importer(self._helpers, self._imported)
                home = Path.home()
                self._ignored = (
                    *_SYSTEM,
                    *(f"{p}{os.sep}" for p in (home / ".cache", home / ".config", cache_folder())),
                )
                sys.addaudithook(self._hear)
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
            self._send(Seen(user.kind, user.label, parts))  # at once: the task may yet be killed

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS or (user := self._now) is None:
            return
        given = arguments[1] if event == "subprocess.Popen" else arguments[:1]
        listing = event in ("os.listdir", "os.scandir")
        for path in given if isinstance(given, list | tuple) else [given]:
            if not isinstance(path, str | bytes | os.PathLike):
                continue
            path = os.fsdecode(path)
            if path.endswith(".pyc"):
                with suppress(ValueError):
                    path = importlib.util.source_from_cache(path)
            whole = os.path.abspath(path)
            if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
                self._written.add(whole)
            elif whole.startswith(self._ignored) or not is_own_file(whole):
                continue
            elif (event == "open" or listing or os.path.isfile(path)) and _on_the_users_behalf(
                sys._getframe(1), listing
            ):
                if listing:
                    user.listed.add(whole)
                else:
                    user.opened.setdefault(path, _state(path))

    def _files(self, user: _User) -> dict[str, str]:
        """Digest what was read since the last report. What the tasks write themselves is not their input."""
        parts = {}
        for path, state in user.opened.items():
            whole, now = os.path.abspath(path), _state(path)
            if user.read.get(path, ()) == state == now or whole in self._written or os.path.isdir(path):
                continue
            if now is not None or state is None:
                settled = user.read.setdefault(path, state) == state == now
                parts[f"file {path}"] = sources.file_digest(path) if settled else UNSETTLED
                if os.path.dirname(whole) in user.listed:
                    folder, suffix = os.path.dirname(path) or ".", Path(path).suffix
                    parts[f"folder {folder} *{suffix}"] = sources.folder_digest(folder, suffix)
        user.opened.clear()
        return parts

    def report(self, *parcels: Parcel) -> None:
        """Tell what a task has used. This goes ahead of its result."""
        self.turn_to(None)
        for user in filter(None, (self._users.get(parcel[:2]) for parcel in parcels)):
            news = self._files(user)
            user.parts |= news
            if user.parts and (news or not user.told):
                self._send(Seen(user.kind, user.label, user.parts))
            user.told = True
