"""Is the driver that holds a store's lease still running? `bench.store.lock` and the command `status` ask this.

The holder describes itself in a *heartbeat* file, which it rewrites every second. On its own machine, one can look
for its process. From elsewhere, one can only watch whether the file keeps changing. The clocks of two machines may
differ or jump, so the time in a heartbeat is never taken as proof of death.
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
from bench.store.files import Files
from bench.store.paths import HEARTBEAT

Heartbeat = dict[str, Any]
"""The parsed JSON of a heartbeat file: the fields of `describe_this_driver`, and three that change.

Those are `beat`, the time of writing; `beats`, a counter; and `seconds_left`, the driver's estimate or None.
"""

BEAT_SECONDS = 1.0
"""The time between two heartbeats."""
STALE_SECONDS = 15.0
"""A driver whose process cannot be seen counts as dead once its heartbeat has not changed for this long."""
_SHORT_WATCH_SECONDS = 4.0
"""How long to watch a heartbeat whose own time says that it is stale already, in case the clocks merely differ."""
_POLL_SECONDS = 0.2
"""The time between two readings of a heartbeat that is being watched."""
_START_TIME_TOLERANCE_SECONDS = 2
"""Two readings of the time at which one process started may differ by this much."""
_START_TICKS_FIELD = 19
"""The index of `starttime` among the fields of /proc/<pid>/stat that follow the command's name in brackets."""

own_tokens: set[str] = set()
"""The tokens of the leases that this process holds or is taking."""


def _pid_namespace() -> str:
    """Name the space within which a process id is unique: this machine, or this container on it."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{machine.identity()} {machine.host()} {namespace}"


def _start_ticks(pid: int) -> str | None:
    """Return when a process started, in ticks since boot, which setting the clock does not alter. Only Linux tells."""
    with suppress(OSError, IndexError):
        after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2]
        return after_name.split()[_START_TICKS_FIELD].decode()
    return None


def describe_this_driver(files: Files, token: str) -> Heartbeat:
    """Return the constant fields of this process's heartbeat. `token` is the random name of its lease.

    The two start times, `ticks` and `born`, tell this process from a later one that is given the same id.
    """
    pid = os.getpid()
    return {
        "token": token,
        "host": machine.host(),
        "place": _pid_namespace(),
        "pid": pid,
        "store": files.address,
        "ticks": _start_ticks(pid),
        "born": psutil.Process().create_time(),
    }


def read_heartbeat(files: Files, key: str = HEARTBEAT) -> Heartbeat | None:
    """Read the heartbeat, or the claim at `key`, which has the same form. Return None if there is no such file."""
    content = files.get(key)
    return None if content is None else parse_heartbeat(content, key)


def parse_heartbeat(content: bytes, key: str = HEARTBEAT) -> Heartbeat:
    """Parse a heartbeat file. The result always has `token`, `pid`, `host` and `seconds_left`.

    A file that is half written, or was cut short by a power failure, is taken for that of an unknown driver. Its
    token is then a hash of the file, so that all who read it agree on the token.
    """
    unknown_driver = {
        "seconds_left": None,
        "token": hashlib.sha256(key.encode() + content).hexdigest()[:32],
        "pid": "unknown",
        "host": "some host",
    }
    with suppress(ValueError, TypeError):
        return {**unknown_driver, **json.loads(content)}
    return unknown_driver


def _process_is_writing(files: Files, heartbeat: Heartbeat) -> bool | None:
    """Say whether the heartbeat's process is alive and holds this store, or None if that cannot be told from here."""
    if heartbeat.get("place") != _pid_namespace():
        return None
    pid = heartbeat["pid"]
    if pid == os.getpid() and heartbeat["token"] not in own_tokens:
        return False  # an earlier lease of this very process has left the file behind
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        ticks = _start_ticks(pid) if heartbeat.get("ticks") else None
        if ticks:
            if ticks != heartbeat["ticks"]:
                return False  # another process has been given the id
        elif abs(process.create_time() - heartbeat["born"]) > _START_TIME_TOLERANCE_SECONDS:
            return None  # either that has happened, or the clock has been set
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None
    if heartbeat.get("store", files.address) != files.address:
        return None  # this may be a copy of the store that it is writing, heartbeat and all
    return True


def _looks_fresh(heartbeat: Heartbeat) -> bool:
    """Say whether the time in a heartbeat is recent by this machine's clock."""
    return abs(time.time() - heartbeat.get("beat", 0)) < STALE_SECONDS


def _heartbeat_changes(files: Files, seconds: float) -> bool:
    """Watch the heartbeat file for up to `seconds`, and say whether it changed."""
    first = files.get(HEARTBEAT)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        if files.get(HEARTBEAT) != first:
            return True
    return False


def is_alive(files: Files, heartbeat: Heartbeat) -> bool:
    """Say whether a driver is alive, surely enough to take its store over if not. This may take `STALE_SECONDS`."""
    alive = _process_is_writing(files, heartbeat)
    if alive is not None:
        return alive
    seconds = STALE_SECONDS if _looks_fresh(heartbeat) else _SHORT_WATCH_SECONDS
    return _heartbeat_changes(files, seconds)


def live_driver(files: Files) -> Heartbeat | None:
    """Return the heartbeat of the driver that is writing the store, or None if none is.

    This is quicker than `is_alive`, as it believes a heartbeat that looks fresh. So a driver on another machine
    may still be reported for `STALE_SECONDS` after its death.
    """
    heartbeat = read_heartbeat(files)
    if heartbeat is None:
        return None
    alive = _process_is_writing(files, heartbeat)
    if alive is None:
        alive = _looks_fresh(heartbeat) or _heartbeat_changes(files, _SHORT_WATCH_SECONDS)
    return heartbeat if alive else None
