"""One writer a store, and the notes by which `status` and `cancel` reach it.

File locks are local to each node on some shared disks, and fail on others, so none is used. The right to write
goes to whoever creates the driver's note, or the claim to succeed a dead driver: creating a file is atomic
everywhere. The holder rewrites its note each second.
"""

import json
import threading
import time
import uuid
from contextlib import suppress

from bench.errors import InputError
from bench.store.files import CONTROL, Files
from bench.store.liveness import BEAT_SECONDS, DRIVER, Note, introduction, is_alive, own_tokens, read_note
from bench.store.manifest import MARKER, MARKER_CONTENT

_CANCEL = f"{CONTROL}/cancel"
_TRUSTED_SECONDS = 2.0
"""A lease that was seen to be ours this recently cannot have been taken: a successor watches for longer."""
_TAKEN = "another driver has taken over the store"


def request_cancel(files: Files, driver: Note) -> None:
    files.put(_CANCEL, driver["token"].encode())


class Lease:
    """The right to write a store. `stop` says why the run must end, once it must."""

    def __init__(self, files: Files) -> None:
        self._files, self._ended, self._token = files, threading.Event(), uuid.uuid4().hex
        self._note = introduction(files, self._token)
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._renewed, self._beats = (0.0, 0.0), 0
        self.seconds_left: float | None = None
        self.stop = ""

    def __enter__(self) -> "Lease":
        files = self._files
        own_tokens.add(self._token)
        try:
            self._take()
            self._renewed = (time.monotonic(), time.time())
            for name in files.names(CONTROL):
                if name.startswith(("after-", "staging-")):
                    files.remove(f"{CONTROL}/{name}")
            files.stage(f"{CONTROL}/staging-{self._token[:12]}")
            files.before_change = self.confirm
            if files.get(MARKER) != MARKER_CONTENT:
                files.put(MARKER, MARKER_CONTENT)
        except BaseException as error:
            self._release()
            if not isinstance(error, OSError):
                raise
            raise InputError(
                f"{files.location}: cannot write the store ({error}); choose another with --store"
            ) from None
        self._thread.start()
        return self

    def _take(self) -> None:
        files, key, dead = self._files, DRIVER, None
        while True:
            with suppress(FileExistsError):
                files.create(key, self._content())
                break
            if (holder := read_note(files, key)) is None:  # it has just ended
                key, dead = DRIVER, None
            elif is_alive(files, holder):
                self._refuse(read_note(files) if key == DRIVER else holder)
            else:  # a successor may itself have died before it wrote its note
                key, dead = f"{CONTROL}/after-{holder['token']}", dead or holder
        if dead:
            if (now := read_note(files)) != dead:  # another was quicker, and has tidied its claim away
                files.remove(key)
                self._refuse(now)
            files.put(DRIVER, self._content(), durable=False)

    def _refuse(self, other: Note | None) -> None:
        location = self._files.location
        who = f" (process {other['pid']} on {other['host']})" if other else ""
        raise InputError(
            f"{location}: another submit is running on this store{who}; wait for it, or stop it with: "
            f"python -m bench cancel {location}"
        )

    def _content(self) -> bytes:
        self._beats += 1
        state = {"beat": time.time(), "beats": self._beats, "seconds_left": self.seconds_left}
        return json.dumps(self._note | state).encode()

    def _is_ours(self) -> bool:
        return (read_note(self._files) or {}).get("token") == self._token

    def confirm(self) -> None:
        """Raise unless the store is still ours. A driver that was suspended may have been succeeded."""
        ages = (time.monotonic() - self._renewed[0], time.time() - self._renewed[1])  # the first may omit a sleep
        if self.stop == _TAKEN or (max(ages) > _TRUSTED_SECONDS and not self._is_ours()):
            self.stop = _TAKEN
            raise OSError(_TAKEN)

    def _renew(self) -> None:
        started = (time.monotonic(), time.time())
        if not self._is_ours():
            self.stop = _TAKEN
            return
        if self._files.get(_CANCEL) == self._token.encode():
            self.stop = "cancelled"
        self._files.put(DRIVER, self._content(), durable=False)
        self._renewed = started

    def _beat(self) -> None:
        while not self._ended.wait(BEAT_SECONDS) and self.stop != _TAKEN:
            with suppress(OSError):  # the writer reports a store that has become unwritable
                self._renew()

    def _release(self) -> None:
        files = self._files
        files.before_change = lambda: None
        files.stage(None)
        try:
            with suppress(OSError):
                for key in (_CANCEL, f"{CONTROL}/staging-{self._token[:12]}", DRIVER) if self._is_ours() else ():
                    files.remove(key)
        finally:
            own_tokens.discard(self._token)

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._thread.join()
        self._release()
