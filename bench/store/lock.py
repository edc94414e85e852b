"""One writer a store, and the notes by which `status` and `cancel` reach it.

File locks are local to each node on some shared disks, and fail on others, so none is used. The right to write
goes to whoever creates the driver's note, or the claim to succeed a dead driver: creating a file is atomic
everywhere. The holder rewrites its note each second.

A driver that seems dead may only be suspended, or cut off. So a note is changed only on condition that it is the
version last read, and a new holder removes its predecessor's staging folder, through which all writes pass.
"""

import json
import threading
import time
import uuid
from contextlib import suppress
from typing import NoReturn

from bench.errors import InputError
from bench.store.files import CONTROL, Files, Version
from bench.store.liveness import BEAT_SECONDS, DRIVER, Note, introduction, is_alive, own_tokens, parse_note, read_note
from bench.store.manifest import MARKER, MARKER_CONTENT

_CANCEL = f"{CONTROL}/cancel"
_TAKEN = "another driver has taken over the store"


def request_cancel(files: Files, driver: Note) -> None:
    files.put(_CANCEL, driver["token"].encode())


class Lease:
    """The right to write a store. `stop` says why the run must end, once it must."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._token = uuid.uuid4().hex
        self._staging = f"{CONTROL}/staging-{self._token[:12]}"
        self._note = introduction(files, self._token)
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._beats = 0
        self._cancelled = False
        self.lost = False
        """Whether another driver has taken the store over. It is checked once more as the lease ends."""
        self.seconds_left: float | None = None

    @property
    def stop(self) -> str:
        if self.lost:
            return _TAKEN
        return "cancelled" if self._cancelled else ""

    def __enter__(self) -> "Lease":
        files = self._files
        own_tokens.add(self._token)
        try:
            self._take()
            self._shut_out_predecessors()
            files.stage(self._staging)
            files.before_change = self.confirm
            self._check_conditional_writes()
            if files.get(MARKER) != MARKER_CONTENT:
                files.put(MARKER, MARKER_CONTENT)
        except BaseException as error:
            was_lost = self.lost
            self._release()
            if not isinstance(error, OSError):
                raise
            if was_lost:
                self._report_loss()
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
        if dead and not self._succeed(dead):
            # The driver has woken, or another successor was quicker.
            files.remove(key)
            self._refuse(read_note(files))

    def _succeed(self, dead: Note) -> bool:
        """Replace a dead driver's note, unless it has changed since it was judged."""
        seen = self._files.version(DRIVER)
        if seen is None or parse_note(seen.content) != dead:
            return False
        return self._files.put_if_unchanged(DRIVER, seen, self._content())

    def _shut_out_predecessors(self) -> None:
        """Remove their claims and staging folders, so that no write of theirs can still land."""
        names = self._files.names(CONTROL)
        # If the lease is still ours after the listing, none of the names belongs to a successor.
        self.confirm()
        for name in names:
            if name.startswith(("after-", "staging-")):
                self._files.remove(f"{CONTROL}/{name}")

    def _check_conditional_writes(self) -> None:
        """Renew the note twice from one version. A server that honours the condition accepts only the first."""
        seen = self._own_version()
        first = self._files.put_if_unchanged(DRIVER, seen, self._content())
        second = self._files.put_if_unchanged(DRIVER, seen, self._content())
        if second or not first:
            self.confirm()
            raise OSError("the server, or this version of s3fs, does not support conditional writes")

    def _refuse(self, other: Note | None) -> NoReturn:
        location = self._files.location
        who = f" (process {other['pid']} on {other['host']})" if other else ""
        raise InputError(
            f"{location}: another submit is running on this store{who}; wait for it, or stop it with: "
            f"python -m bench cancel {location}"
        )

    def _report_loss(self) -> NoReturn:
        location = self._files.location
        raise InputError(
            f"{location}: {_TAKEN}, while this one was suspended or cut off; before trying again, see what it holds "
            f"with: python -m bench status {location}"
        ) from None

    def _content(self) -> bytes:
        self._beats += 1
        state = {"beat": time.time(), "beats": self._beats, "seconds_left": self.seconds_left}
        return json.dumps(self._note | state).encode()

    def _is_ours(self, content: bytes | None) -> bool:
        return content is not None and parse_note(content)["token"] == self._token

    def _give_up(self) -> NoReturn:
        self.lost = True
        raise OSError(_TAKEN)

    def _own_version(self) -> Version:
        """Return the driver's note as it now is, or raise if it is no longer ours."""
        seen = self._files.version(DRIVER)
        if seen is None or not self._is_ours(seen.content):
            self._give_up()
        return seen

    def confirm(self) -> None:
        """Raise unless the store is still ours. A driver that was suspended may have been succeeded."""
        if self.lost or not self._is_ours(self._files.get(DRIVER)):
            self._give_up()

    def _renew(self) -> None:
        if self._files.get(_CANCEL) == self._token.encode():
            self._cancelled = True
        if not self._files.put_if_unchanged(DRIVER, self._own_version(), self._content()):
            self.confirm()

    def _beat(self) -> None:
        while not self._ended.wait(BEAT_SECONDS) and not self.lost:
            with suppress(OSError):  # the writer reports a store that has become unwritable
                self._renew()

    def _release(self) -> None:
        files = self._files
        files.before_change = lambda: None
        files.stage(None)
        try:
            with suppress(OSError):
                files.remove(self._staging)
            with suppress(OSError):
                cancel_request = files.version(_CANCEL)
                note = self._own_version()
                if cancel_request:
                    files.remove_if_unchanged(_CANCEL, cancel_request)
                files.remove_if_unchanged(DRIVER, note)
        finally:
            own_tokens.discard(self._token)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._ended.set()
        self._thread.join()
        self._release()
        if self.lost and isinstance(error, OSError | InputError):
            # The takeover is the cause, so advice about the disk or about damage would mislead.
            self._report_loss()
