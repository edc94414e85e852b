"""One writer a store, and the notes by which `status` and `cancel` reach it.

The driver rewrites a small file each second. On its own machine it is alive while its process is;
from elsewhere, while that file is fresh. A folder also has a lock, which the system frees at any death.
"""

import json
import os
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from bench import machine
from bench.errors import InputError
from bench.store.files import CONTROL, Files, RemoteFiles
from bench.store.manifest import MARKER, MARKER_CONTENT

_DRIVER, _CANCEL = f"{CONTROL}/driver.json", f"{CONTROL}/cancel"
_STALE_SECONDS = 30


def _place() -> str:
    """Name the space in which a process id means something: containers have their own."""
    space = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{machine.identity()} {machine.host()} {space}"


def _note(files: Files) -> dict[str, Any] | None:
    try:
        return json.loads(files.get(_DRIVER) or b"")
    except ValueError:
        return None


def live_driver(files: Files) -> dict[str, Any] | None:
    """Return the note of the driver that is writing the store, if there is one."""
    note = _note(files)
    if note is None:
        return None
    if note["place"] != _place():
        return note if time.time() - note["beat"] < _STALE_SECONDS else None
    with suppress(psutil.Error):
        process = psutil.Process(note["pid"])
        if abs(process.create_time() - note["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE:
            return note
    return None


def request_cancel(files: Files, driver: dict[str, Any]) -> None:
    files.put(_CANCEL, driver["token"].encode())


class Lease:
    """The right to write a store. `stop` says why the run must end, once it must."""

    def __init__(self, files: Files) -> None:
        self._files, self._ended = files, threading.Event()
        self._note = {"token": uuid.uuid4().hex, "host": machine.host(), "place": _place(), "pid": os.getpid()}
        self._note["born"] = psutil.Process().create_time()
        self._lock = None if isinstance(files, RemoteFiles) else FileLock(files.root / CONTROL / "lock")
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._confirmed = 0.0
        self.seconds_left: float | None = None
        self.stop = ""

    def __enter__(self) -> "Lease":
        files = self._files
        try:
            if files.get(MARKER) is None:
                files.put(MARKER, MARKER_CONTENT)
            if self._lock is not None:
                self._lock.acquire(timeout=0.2)
                for name in files.names(CONTROL):
                    if name.endswith(".partial"):
                        files.remove(f"{CONTROL}/{name}")
                files.put(_DRIVER, self._content(), durable=False)
            else:
                assert isinstance(files, RemoteFiles)
                if live_driver(files):
                    raise FileExistsError
                if dead := _note(files):  # of several that find one dead driver, one may succeed it
                    files.create(f"{CONTROL}/after-{dead['token']}-{int(time.time()) // 60}", b"")
                    files.put(_DRIVER, self._content())
                else:
                    files.create(_DRIVER, self._content())
        except (Timeout, FileExistsError):
            other = _note(files) or {"pid": "unknown", "host": "some host"}
            raise InputError(
                f"{files.location}: another submit is running on this store (process {other['pid']} on "
                f"{other['host']}); wait for it, or stop it with: python -m bench cancel {files.location}"
            ) from None
        except OSError as error:
            if self._lock is not None:
                self._lock.release(force=True)
            raise InputError(
                f"{files.location}: cannot write the store ({error}); choose another with --store"
            ) from None
        self._confirmed = time.monotonic()
        self._thread.start()
        return self

    def _content(self) -> bytes:
        return json.dumps({**self._note, "beat": time.time(), "seconds_left": self.seconds_left}).encode()

    def confirm(self) -> None:
        """Raise unless the store is still ours. A driver that was suspended may have been succeeded."""
        if self._lock is None and time.monotonic() - self._confirmed > _STALE_SECONDS / 3:
            self._renew()

    def _renew(self) -> None:
        if self._lock is None and (_note(self._files) or {}).get("token") != self._note["token"]:
            self.stop = "another driver has taken over the store"
            raise OSError(self.stop)
        if self._files.get(_CANCEL) == str(self._note["token"]).encode():
            self.stop = "cancelled"
        self._files.put(_DRIVER, self._content(), durable=False)
        self._confirmed = time.monotonic()

    def _beat(self) -> None:
        while not self._ended.wait(1.0):
            with suppress(OSError):  # the writer reports a store that has become unwritable
                self._renew()

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._thread.join()
        with suppress(OSError):
            if (_note(self._files) or {}).get("token") == self._note["token"]:
                self._files.remove(_CANCEL)
                self._files.remove(_DRIVER)
        if self._lock is not None:
            self._lock.release()
