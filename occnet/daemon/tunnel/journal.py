"""Remembers how far each one-way tunnel has been received, so that a recording of it is not delivered again.

Each tunnel has a small file, which is overwritten before anything is delivered, and synced once a second.
When there are too many, the one unused for longest goes, and its start becomes a floor: no unknown tunnel
that began by then is taken.

Exits with one key may share the folder. So a file is changed under a lock, and its numbers only ever rise.
"""

import errno
import fcntl
import os
import re
from contextlib import suppress
from pathlib import Path

import trio

from occnet.errors import TransferError
from occnet.files.state import state_folder
from occnet.limits import MAX_REMEMBERED_TUNNELS
from occnet.protocol.tunnel.one_way import HighWaterMark, Journal
from occnet.wire.keys import Key

_RECORD = (
    b"occnet-tunnel-v1 %020d %020d %020d\n"  # the start in ms, the records, the connections or datagrams
)
_PATTERN = re.compile(rb"occnet-tunnel-v1 (\d{20}) (\d{20}) (\d{20})\n")
_LONGEST = 128  # more than a record, so that a longer file does not match
_FLOOR = "floor"
_SYNC_INTERVAL = 1.0


class TunnelJournal(Journal):
    """One key's marks. Its calls do not wait for the disk; `keep_synced` does that in a thread."""

    def __init__(self, key: Key, state_dir: Path | None) -> None:
        self._folder = state_folder(state_dir) / f"tunnels-{key.fingerprint}"
        # A file that someone else makes from now on is another exit's, which gets a copy of the tunnel.
        self._ours: set[str] | None = None
        with suppress(OSError):
            self._ours = set(os.listdir(self._folder)) if os.path.lexists(self._folder) else set()
        self._unsynced: set[Path] = set()
        self._written = trio.Event()

    def resume(self, tunnel: int, started_ms: int) -> HighWaterMark:
        try:
            known = self._read(name := f"{tunnel:016x}")
            if known and (self._ours is None or name in self._ours):
                return HighWaterMark(*known[1:])
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            # Another exit may have made the file again after this one had forgotten the tunnel.
            if started_ms <= (self._floor() if known else self._make_room()):
                raise TransferError(
                    "it began before one that has been forgotten, so it may be a replay; restart its entry, "
                    f"or if a clock was wrong, set it and delete {self._folder}"
                )
        except OSError as error:
            raise self._unusable(error) from None
        return HighWaterMark()

    def advance(self, tunnel: int, started_ms: int, mark: HighWaterMark) -> None:
        try:
            self._raise_to(f"{tunnel:016x}", started_ms, *mark)
        except OSError as error:
            raise self._unusable(error) from None

    async def keep_synced(self) -> None:
        try:
            while True:
                await self._written.wait()
                await trio.sleep(_SYNC_INTERVAL)
                paths, self._unsynced, self._written = self._unsynced, set(), trio.Event()
                await trio.to_thread.run_sync(self._sync, paths)
        finally:
            self._sync(self._unsynced)

    def _unusable(self, error: OSError) -> TransferError:
        reason = str(error.strerror).lower()
        return TransferError(
            f"cannot keep the journal in {self._folder}: {reason}; give a --state-dir that works"
        )

    def _read(self, name: str) -> list[int] | None:
        try:
            with open(self._folder / name, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH)
                return self._parse(name, file.read(_LONGEST))
        except FileNotFoundError:
            return None

    def _parse(self, name: str, data: bytes) -> list[int] | None:
        if not data.strip(b"\0"):  # it is new, or the power failed within a second of its making
            return None
        if not (match := _PATTERN.fullmatch(data)):
            raise TransferError(f"{self._folder / name} is damaged, or is from a newer occnet")
        return [int(number) for number in match.groups()]

    def _raise_to(self, name: str, *numbers: int) -> None:
        descriptor = os.open(path := self._folder / name, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            stored = self._parse(name, os.read(descriptor, _LONGEST)) or numbers
            record = _RECORD % tuple(map(max, stored, numbers))
            if os.pwrite(descriptor, record, 0) < len(record):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        finally:
            os.close(descriptor)
        if self._ours is not None:
            self._ours.add(name)
        self._unsynced.add(path)
        self._written.set()

    def _floor(self) -> int:
        return (self._read(_FLOOR) or [0])[0]

    def _make_room(self) -> int:
        """Return the floor."""
        tunnels = [entry for entry in os.scandir(self._folder) if entry.name != _FLOOR]
        if len(tunnels) >= MAX_REMEMBERED_TUNNELS:
            with suppress(FileNotFoundError):  # another exit has just made room
                oldest = min(tunnels, key=lambda entry: entry.stat().st_mtime_ns)
                self._raise_to(_FLOOR, (self._read(oldest.name) or [0])[0], 0, 0)
                self._sync({self._folder / _FLOOR})
                os.unlink(oldest)
        if self._ours is not None:
            self._ours &= {entry.name for entry in tunnels}
        return self._floor()

    def _sync(self, paths: set[Path]) -> None:
        for path in [*paths, self._folder] if paths else ():
            with suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
