"""The lease, which gives one driver at a time the right to write a store, and the request that cancels a run.

File locks are local to each node on some shared disks, and fail on others, so none is used. Creating a file
exclusively is atomic everywhere, so the lease goes to whoever creates the heartbeat file, `run/driver.json`.
The holder rewrites that file every second, and `bench.store.liveness` judges from it whether the holder is alive.

A dead driver leaves its heartbeat behind. Those who would succeed it compete to create a *claim*,
`run/after-<its token>`, and the winner replaces the heartbeat with its own.

A driver that seems dead may only be suspended, or cut off. So the heartbeat is changed only on condition that it is
the version last read, and a new holder removes its predecessor's staging folder, through which all writes pass.
"""

import json
import threading
import time
import uuid
from contextlib import suppress
from typing import NoReturn

from bench.errors import InputError
from bench.store.liveness import (
    BEAT_SECONDS,
    Heartbeat,
    describe_this_driver,
    is_alive,
    own_tokens,
    parse_heartbeat,
    read_heartbeat,
)
from bench.store.local_files import Files, Version
from bench.store.manifest import MARKER_CONTENT
from bench.store.paths import CANCEL, CLAIM_PREFIX, CONTROL, HEARTBEAT, MARKER, STAGING_PREFIX

_TAKEN_OVER = "another driver has taken over the store"


def request_cancel(files: Files, driver: Heartbeat) -> None:
    """Ask a driver to stop. It sees the request at its next heartbeat, and any other driver ignores it."""
    files.put(CANCEL, driver["token"].encode())


class Lease:
    """The right to write a store, held within a `with` block. A thread keeps the heartbeat going meanwhile.

    Entering raises `InputError` if a live driver holds the store. If the lease is lost later on, every change made
    through `files` raises OSError, and `stop_reason` says so.
    """

    def __init__(self, files: Files) -> None:
        self._files = files
        self._token = uuid.uuid4().hex
        self._staging = f"{CONTROL}/{STAGING_PREFIX}{self._token[:12]}"
        self._description = describe_this_driver(files, self._token)
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._renew_until_ended, daemon=True)
        self._beats = 0
        self._cancelled = False
        self.lost = False
        """Whether another driver has taken the store over. It is checked once more as the lease ends."""
        self.seconds_left: float | None = None
        """The holder may set this to its estimate of the time left. The heartbeat passes it on to `status`."""

    @property
    def stop_reason(self) -> str:
        """Why the run must end, or "" while it may go on."""
        if self.lost:
            return _TAKEN_OVER
        return "cancelled" if self._cancelled else ""

    def __enter__(self) -> "Lease":
        files = self._files
        own_tokens.add(self._token)
        try:
            self._acquire()
            self._shut_out_predecessors()
            files.stage(self._staging)
            files.before_change = self.confirm
            self._check_conditional_writes()
            if files.get(MARKER) != MARKER_CONTENT:
                files.put(MARKER, MARKER_CONTENT)
        except BaseException as error:
            # Releasing a lease that was never acquired sets `lost` as well, so look first.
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

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._ended.set()
        self._thread.join()
        self._release()
        if self.lost and isinstance(error, OSError | InputError):
            # The takeover is the cause, so advice about the disk or about damage would mislead.
            self._report_loss()

    def confirm(self) -> None:
        """Raise OSError unless the store is still ours. A driver that was suspended may have been succeeded."""
        if self.lost or not self._is_ours(self._files.get(HEARTBEAT)):
            self._give_up()

    # Taking the lease

    def _acquire(self) -> None:
        """Make the heartbeat ours, or raise `InputError`.

        A successor may die between creating its claim and replacing the heartbeat. It is then succeeded in turn, by
        a claim named after its own token. So the loop follows a chain of dead drivers until it can create a file.
        """
        files = self._files
        key = HEARTBEAT
        dead_driver = None  # the first in the chain, whose heartbeat is the one to replace
        while not self._try_to_create(key):
            owner = read_heartbeat(files, key)
            if owner is None:
                # The file has just been removed, so start again.
                key = HEARTBEAT
                dead_driver = None
            elif is_alive(files, owner):
                # The heartbeat is read afresh for the message, since it may have been half written before.
                self._refuse(read_heartbeat(files) if key == HEARTBEAT else owner)
            else:
                key = f"{CONTROL}/{CLAIM_PREFIX}{owner['token']}"
                if dead_driver is None:
                    dead_driver = owner
        if dead_driver is not None and not self._replace_heartbeat(dead_driver):
            # The driver has woken, or another successor was quicker. Take the claim back.
            files.remove(key)
            self._refuse(read_heartbeat(files))

    def _try_to_create(self, key: str) -> bool:
        try:
            self._files.create(key, self._next_heartbeat())
        except FileExistsError:
            return False
        return True

    def _replace_heartbeat(self, dead_driver: Heartbeat) -> bool:
        """Replace a dead driver's heartbeat unless it has changed since it was judged, and say whether that worked."""
        seen = self._files.version(HEARTBEAT)
        if seen is None or parse_heartbeat(seen.content) != dead_driver:
            return False
        return self._files.put_if_unchanged(HEARTBEAT, seen, self._next_heartbeat())

    def _shut_out_predecessors(self) -> None:
        """Remove all claims and staging folders, so that no write of an earlier driver can still take effect."""
        names = self._files.names(CONTROL)
        # If the lease is still ours after the listing, none of the names belongs to a successor.
        self.confirm()
        for name in names:
            if name.startswith((CLAIM_PREFIX, STAGING_PREFIX)):
                self._files.remove(f"{CONTROL}/{name}")

    def _check_conditional_writes(self) -> None:
        """Renew the heartbeat twice from one version. A server that honours the condition accepts only the first."""
        seen = self._own_version()
        first_accepted = self._files.put_if_unchanged(HEARTBEAT, seen, self._next_heartbeat())
        second_accepted = self._files.put_if_unchanged(HEARTBEAT, seen, self._next_heartbeat())
        if second_accepted or not first_accepted:
            self.confirm()  # a takeover would explain a refusal too
            raise OSError("the server, or this version of s3fs, does not support conditional writes")

    # Holding and releasing it

    def _next_heartbeat(self) -> bytes:
        """Return new content for the heartbeat file. The counter makes it differ from all before, on any clock."""
        self._beats += 1
        state = {"beat": time.time(), "beats": self._beats, "seconds_left": self.seconds_left}
        return json.dumps(self._description | state).encode()

    def _is_ours(self, content: bytes | None) -> bool:
        return content is not None and parse_heartbeat(content)["token"] == self._token

    def _own_version(self) -> Version:
        """Return the present version of the heartbeat, or raise OSError if it is not ours."""
        seen = self._files.version(HEARTBEAT)
        if seen is None or not self._is_ours(seen.content):
            self._give_up()
        return seen

    def _renew(self) -> None:
        """Look for a request to cancel, and write the next heartbeat."""
        if self._files.get(CANCEL) == self._token.encode():
            self._cancelled = True
        seen = self._own_version()
        if not self._files.put_if_unchanged(HEARTBEAT, seen, self._next_heartbeat()):
            self.confirm()

    def _renew_until_ended(self) -> None:
        while not self._ended.wait(BEAT_SECONDS) and not self.lost:
            with suppress(OSError):  # if the store has become unwritable, the writer reports that
                self._renew()

    def _release(self) -> None:
        """Remove our staging folder. If the lease is still ours, remove any request to cancel, and the heartbeat."""
        files = self._files
        files.before_change = lambda: None
        files.stage(None)
        try:
            with suppress(OSError):
                files.remove(self._staging)
            with suppress(OSError):
                # If the lease is still ours after the request is read, the request is not meant for a successor.
                cancel_request = files.version(CANCEL)
                heartbeat = self._own_version()
                if cancel_request is not None:
                    files.remove_if_unchanged(CANCEL, cancel_request)
                files.remove_if_unchanged(HEARTBEAT, heartbeat)
        finally:
            own_tokens.discard(self._token)

    # Errors

    def _give_up(self) -> NoReturn:
        """Note that the lease is lost, and abort the operation in progress."""
        self.lost = True
        raise OSError(_TAKEN_OVER)

    def _refuse(self, holder: Heartbeat | None) -> NoReturn:
        location = self._files.location
        who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
        raise InputError(
            f"{location}: another submit is running on this store{who}; wait for it, or stop it with: "
            f"python -m bench cancel {location}"
        )

    def _report_loss(self) -> NoReturn:
        location = self._files.location
        raise InputError(
            f"{location}: {_TAKEN_OVER}, while this one was suspended or cut off; before trying again, see what it "
            f"holds with: python -m bench status {location}"
        ) from None
