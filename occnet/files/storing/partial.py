"""The resume state of one stream: a folder of staged files, and a log of what they hold.

The log is appended to after the bytes that it speaks of have been written, so a kill at any moment leaves
it true. Nothing is synced before the end: if a power cut loses bytes, the digest finds that out.
"""

import fcntl
import os
import shutil
import struct
import time
from contextlib import suppress

from occnet.errors import TransferError
from occnet.files.ranges import RangeSet
from occnet.wire.manifest import PARTIAL_FOLDER

STALE_AFTER = 7 * 24 * 3600.0

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW

_LOG = "log"
_MAGIC = b"occnet-resume-v"
_HEADING = _MAGIC + b"1\n"
_RECORD = struct.Struct(">cQQ")
_HAVE, _DROP, _PLACED, _DISTRUST, _DIGEST_HEAD, _DIGEST_TAIL = b"H", b"X", b"P", b"D", b"F", b"G"
_HALF_DIGEST = struct.Struct(">QQ")


class Partial:
    def __init__(self, out: int, stream_id: bytes) -> None:
        self.have = RangeSet()
        self.placed = False  # whether content has moved from the spool into a file for each entry
        self.distrust = 0  # of files that are already there: 1 if their time differs, 2 in any case
        self.final_digest = b""
        self._out, self._name = out, stream_id.hex()
        self.folder = _make_folder(out, self._name)
        self._log = -1
        try:
            self._log = os.open(
                _LOG, os.O_RDWR | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW, 0o600, dir_fd=self.folder
            )
            if not _lock(self._log):
                raise TransferError("another receiver is storing the same files in this folder")
            self._load()
        except BaseException:
            self.close()
            raise

    def note_have(self, start: int, stop: int) -> None:
        self._note(_HAVE, start, stop)

    def note_dropped(self, start: int, stop: int) -> None:
        self._note(_DROP, start, stop)

    def note_placed(self) -> None:
        self._note(_PLACED, 0, 0)

    def note_distrust(self, level: int) -> None:
        self._note(_DISTRUST, level, 0)

    def note_final_digest(self, digest: bytes) -> None:
        self._note(_DIGEST_HEAD, *_HALF_DIGEST.unpack(digest[:16]))
        self._note(_DIGEST_TAIL, *_HALF_DIGEST.unpack(digest[16:]))

    def close(self) -> None:
        for descriptor in (self._log, self.folder):
            if descriptor >= 0:
                os.close(descriptor)
        self._log = self.folder = -1

    def remove(self) -> None:
        _remove_folder(self._out, self._name)
        self.close()

    def _note(self, kind: bytes, first: int, second: int) -> None:
        record = _RECORD.pack(kind, first, second)
        while record:
            record = record[os.write(self._log, record) :]
        self._apply(kind, first, second)

    def _apply(self, kind: bytes, first: int, second: int) -> None:
        if kind == _HAVE:
            self.have.add(first, second)
        elif kind == _DROP:
            self.have.remove(first, second)
        elif kind == _PLACED:
            self.placed = True
        elif kind == _DISTRUST:
            self.distrust = first
        elif kind in (_DIGEST_HEAD, _DIGEST_TAIL):
            head = self.final_digest[:16] if kind == _DIGEST_TAIL else b""
            self.final_digest = head + _HALF_DIGEST.pack(first, second)

    def _load(self) -> None:
        with open(self._log, "rb", closefd=False) as file:
            log = file.read()
        if not log.startswith(_HEADING):
            if log.startswith(_MAGIC) and len(log) > len(_HEADING):
                raise TransferError("the resume state for these files was written by a newer occnet")
            os.ftruncate(self._log, 0)
            os.write(self._log, _HEADING)
            return
        whole = len(log) - (len(log) - len(_HEADING)) % _RECORD.size
        os.ftruncate(self._log, whole)
        for record in _RECORD.iter_unpack(log[len(_HEADING) : whole]):
            self._apply(*record)


def remove_stale(out: int) -> None:
    """Remove what no attempt has touched for a week."""
    with suppress(OSError):
        root = os.open(PARTIAL_FOLDER, FOLDER_FLAGS, dir_fd=out)
        try:
            for name in os.listdir(root):
                with suppress(OSError):
                    _remove_if_stale(out, root, name)
        finally:
            os.close(root)


def _remove_if_stale(out: int, root: int, name: str) -> None:
    log = os.open(f"{name}/{_LOG}", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600, dir_fd=root)
    try:
        if time.time() - os.fstat(log).st_mtime > STALE_AFTER and _lock(log):
            _remove_folder(out, name)
    finally:
        os.close(log)


def _lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _make_folder(out: int, name: str, tries: int = 5) -> int:
    try:
        with suppress(FileExistsError):
            os.mkdir(PARTIAL_FOLDER, 0o700, dir_fd=out)
        root = os.open(PARTIAL_FOLDER, FOLDER_FLAGS, dir_fd=out)
        try:
            with suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=root)
            return os.open(name, FOLDER_FLAGS, dir_fd=root)
        finally:
            os.close(root)
    except FileNotFoundError:
        # Another transfer has just finished, and taken the empty folder away.
        if not tries:
            raise
        return _make_folder(out, name, tries - 1)


def _remove_folder(out: int, name: str) -> None:
    shutil.rmtree(f"{PARTIAL_FOLDER.decode()}/{name}", ignore_errors=True, dir_fd=out)
    with suppress(OSError):
        os.rmdir(PARTIAL_FOLDER, dir_fd=out)
