"""Is the driver that left a note in a store still running?

On its own machine, its process says. From elsewhere, only a note that keeps changing does. Clocks differ and
step, so the time in a note decides nothing but how long to watch it.
"""

import hashlib
import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from bench import machine
from bench.store.files import CONTROL, Files

DRIVER = f"{CONTROL}/driver.json"
BEAT_SECONDS, STALE_SECONDS, _GLANCE_SECONDS = 1.0, 15.0, 4.0
Note = dict[str, Any]
own_tokens: set[str] = set()
"""The leases that this process holds or is taking."""


def _place() -> str:
    """Name the space in which a process id means something: containers have their own."""
    space = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{machine.identity()} {machine.host()} {space}"


def _ticks(pid: int) -> str | None:
    """Return when a process started, in ticks since boot, where the system tells."""
    with suppress(OSError, IndexError):
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19].decode()
    return None


def introduction(files: Files, token: str) -> Note:
    pid = os.getpid()
    born = {"ticks": _ticks(pid), "born": psutil.Process().create_time()}
    return {"token": token, "host": machine.host(), "place": _place(), "pid": pid, "store": files.address, **born}


def read_note(files: Files, key: str = DRIVER) -> Note | None:
    content = files.get(key)
    return None if content is None else parse_note(content, key)


def parse_note(content: bytes, key: str = DRIVER) -> Note:
    """Return a note. One that is half written, or was cut short by a power failure, is a stranger's."""
    stranger = {"token": hashlib.sha256(key.encode() + content).hexdigest()[:32], "pid": "unknown", "host": "some host"}
    with suppress(ValueError, TypeError):
        return {"seconds_left": None, **stranger, **json.loads(content)}
    return {"seconds_left": None, **stranger}


def _by_process(files: Files, note: Note) -> bool | None:
    """Say whether the note's process is writing this store, or None if that cannot be seen from here."""
    if note.get("place") != _place():
        return None
    if note["pid"] == os.getpid() and note["token"] not in own_tokens:
        return False
    try:
        process = psutil.Process(note["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        if note.get("ticks") and (ticks := _ticks(note["pid"])):
            if ticks != note["ticks"]:
                return False
        elif abs(process.create_time() - note["born"]) > 2:  # another process, or the clock has stepped
            return None
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None
    return True if note.get("store", files.address) == files.address else None  # a copy brings the note along


def _looks_fresh(note: Note) -> bool:
    return abs(time.time() - note.get("beat", 0)) < STALE_SECONDS


def _changes(files: Files, seconds: float) -> bool:
    first, deadline = files.get(DRIVER), time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if files.get(DRIVER) != first:
            return True
    return False


def is_alive(files: Files, note: Note) -> bool:
    """Decide with care, before the store is taken over."""
    alive = _by_process(files, note)
    return _changes(files, STALE_SECONDS if _looks_fresh(note) else _GLANCE_SECONDS) if alive is None else alive


def live_driver(files: Files) -> Note | None:
    """Return the note of the driver that is writing the store, if there is one."""
    note = read_note(files)
    if note is None:
        return None
    alive = _by_process(files, note)
    if alive is None:
        alive = _looks_fresh(note) or _changes(files, _GLANCE_SECONDS)
    return note if alive else None
