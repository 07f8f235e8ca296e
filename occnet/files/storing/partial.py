"""The resume state of one stream: a folder of staged files, and a log of what they hold.

The log is appended to after the bytes that it speaks of have been written, so a kill at any moment leaves
it true. Nothing is synced before the end, and other programs may do as they like here. So the log is only a
hint of what is worth verifying: no byte is delivered on its word.
"""

import errno
import fcntl
import os
import shutil
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from blake3 import blake3

from occnet.errors import StaleCopyError, TransferError
from occnet.limits import MAX_ENTRIES
from occnet.ranges import RangeSet
from occnet.wire.end_to_end.manifest import PARTIAL_FOLDER

STALE_AFTER = 7 * 24 * 3600.0

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
FILE_FLAGS = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK

# Holds the manifest, and content that comes before the manifest is whole, each at its place in the stream.
SPOOL = b"spool"
# The key of the whole content's digest. A file's is where it ends in the stream.
WHOLE = 0

_LOG = b"log"
_MAGIC = b"occnet-resume-v"
_HEADINGS = (_MAGIC + b"1\n", _MAGIC + b"2\n")
_RECORD = struct.Struct(">cQQ")
_HALF_DIGEST = struct.Struct(">QQ")
_HAVE, _DROP, _PLACED, _DISTRUST, _WHOLE_HEAD, _WHOLE_TAIL = b"H", b"X", b"P", b"D", b"F", b"G"
_REJECTED, _MADE, _RESTARTABLE, _HEAD, _TAIL, _DIGEST = b"R", b"M", b"T", b"A", b"B", b"C"


class Partial:
    """One stream's folder. With `visit`, it is not made or locked, and may be in use elsewhere."""

    def __init__(self, out: int, stream_id: bytes, *, visit: bool = False) -> None:
        self.stream_id = stream_id
        self._forget()
        self._name = stream_id.hex()
        self._unwritten = bytearray()
        self._log = self.folder = -1
        self._out = os.dup(out)
        try:
            self.folder = _open_folder(out, self._name) if visit else _make_folder(out, self._name)
            self._log = os.open(_LOG, FILE_FLAGS, dir_fd=self.folder) if visit else self.open_file(_LOG)
            if not (visit or self.lock()):
                raise TransferError("another receiver is storing the same files in this folder")
            self.log_size = self._load()
            if not visit:
                self._continue_log(self.log_size)
        except BaseException:
            self.close()
            raise

    def lock(self) -> bool:
        """A filesystem without locks is used without: two writers can spoil an attempt, but not a file."""
        try:
            fcntl.flock(self._log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    @contextmanager
    def turn_to_deliver(self) -> Iterator[None]:
        """Transfers into one folder take turns to give names, even those of different receivers."""
        with ExitStack() as held:
            # Without the folder there is nothing to deliver, and without locks each look at a name must do.
            with suppress(OSError):
                held.callback(os.close, shared := os.open("..", FOLDER_FLAGS, dir_fd=self.folder))
                fcntl.flock(shared, fcntl.LOCK_EX)
            yield

    def open_file(self, name: bytes, flags: int = 0) -> int:
        """One of our files, made if need be. Whatever else has taken its name is removed."""
        flags |= FILE_FLAGS | os.O_CREAT
        try:
            descriptor = os.open(name, flags, 0o666, dir_fd=self.folder)
        except FileNotFoundError:
            raise StaleCopyError(f"{PARTIAL_FOLDER.decode()} was removed at the receiver") from None
        except OSError as error:
            if error.errno not in (errno.ELOOP, errno.EISDIR, errno.ENXIO, errno.EACCES):
                raise
        else:
            if stat.S_ISREG(os.fstat(descriptor).st_mode):
                return descriptor
            os.close(descriptor)
        try:
            is_file = stat.S_ISREG(os.stat(name, dir_fd=self.folder, follow_symlinks=False).st_mode)
        except FileNotFoundError:
            is_file = False
        if is_file:  # a delivery got as far as giving it its mode
            os.chmod(name, 0o600, dir_fd=self.folder)
        else:
            self.remove_file(name)
        return os.open(name, flags, 0o666, dir_fd=self.folder)

    def remove_file(self, name: bytes) -> None:
        _remove(self.folder, name)

    def file_names(self) -> set[bytes]:
        try:
            return set(map(os.fsencode, os.listdir(self.folder)))
        except FileNotFoundError:
            return set()

    def note_have(self, start: int, stop: int) -> None:
        self._note(_HAVE, start, stop)

    def note_dropped(self, start: int, stop: int) -> None:
        self._note(_DROP, start, stop)

    def note_rejected(self, start: int, stop: int) -> None:
        self._note(_REJECTED, start, stop)

    def note_placed(self) -> None:
        self._note(_PLACED, 0, 0)

    def note_distrust(self, level: int) -> None:
        self._note(_DISTRUST, level, 0)

    def note_made(self, index: int) -> None:
        self._note(_MADE, index, 0)

    def note_restartable(self, restartable: bool) -> None:
        self._note(_RESTARTABLE, restartable, 0)

    def note_digest(self, key: int, digest: bytes) -> None:
        if self.digests.get(key) != digest and len(self.digests) <= MAX_ENTRIES:
            self.digests[key] = digest
            check = _RECORD.pack(_DIGEST, key, self._check_of(key, digest))
            self._unwritten += _HEAD + digest[:16] + _TAIL + digest[16:] + check

    def flush(self) -> None:
        while self._unwritten:
            del self._unwritten[: os.write(self._log, self._unwritten)]

    def start_afresh(self) -> None:
        self._forget()
        self._unwritten.clear()
        self._continue_log(0)

    def close(self) -> None:
        with suppress(OSError):  # what the log lacks is sent again
            self.flush()
        self._close(self._log, self.folder, self._out)
        self._log = self.folder = self._out = -1
        self._unwritten.clear()

    def remove(self) -> None:
        """The log holds the lock, so it goes last; and closed, or NFS and FUSE would only rename it."""
        self._unwritten.clear()
        try:
            for name in self.file_names() - {_LOG}:
                self.remove_file(name)
            log, self._log = self._log, -1
            self._close(log)
            self.remove_file(_LOG)
            _remove_folder(self._out, self._name)
        finally:
            self.close()

    @staticmethod
    def _close(*descriptors: int) -> None:
        for descriptor in descriptors:
            if descriptor >= 0:
                with suppress(OSError):  # no file that is delivered was written through these
                    os.close(descriptor)

    def _forget(self) -> None:
        self.have = RangeSet()
        self.dropped = RangeSet()  # what was had once, and turned out wrong or went missing
        self.rejected = RangeSet()  # where a file that is already there has turned out to differ
        self.placed = False  # whether content has moved from the spool into a file for each entry
        self.distrust = 0  # of files that are already there: 1 if their time differs, 2 in any case
        self.made: set[int] = set()  # folders that this stream has made, and so may give their modes
        self.restartable = False  # whether the last attempt's sender can be asked to try again
        self.digests: dict[int, bytes] = {}
        self._halves = b""

    def _note(self, kind: bytes, first: int, second: int) -> None:
        self._unwritten += _RECORD.pack(kind, first, second)
        self._apply(kind, first, second)

    def _apply(self, kind: bytes, first: int, second: int) -> None:
        if kind == _HAVE:
            self.have.add(first, second)
        elif kind == _DROP:
            self.have.remove(first, second)
            self.dropped.add(first, second)
        elif kind == _REJECTED:
            self.rejected.add(first, second)
        elif kind == _PLACED:
            self.placed = True
        elif kind == _DISTRUST:
            self.distrust = first
        elif kind == _MADE:
            self.made.add(first)
        elif kind == _RESTARTABLE:
            self.restartable = bool(first)
        elif kind in (_HEAD, _TAIL, _WHOLE_HEAD, _WHOLE_TAIL):
            self._halves = self._halves[-16:] + _HALF_DIGEST.pack(first, second)
            if kind == _WHOLE_TAIL:
                self.digests[WHOLE] = self._halves
        elif kind == _DIGEST and second == self._check_of(first, self._halves):
            self.digests[first] = self._halves

    def _check_of(self, key: int, digest: bytes) -> int:
        """A digest is what files are judged by, so one that is damaged or misplaced must not count."""
        return int.from_bytes(blake3(self.stream_id + key.to_bytes(8) + digest).digest(8))

    def _load(self) -> int:
        """Return the length of what made sense."""
        with open(self._log, "rb", closefd=False) as file:
            log = file.read()
        start = len(_HEADINGS[0])
        if not log.startswith(_HEADINGS):
            if log.startswith(_MAGIC) and log[len(_MAGIC) : start - 1].isdigit() and len(log) > start:
                raise TransferError("the resume state for these files was written by a newer occnet")
            return 0
        whole = len(log) - (len(log) - start) % _RECORD.size
        for record in _RECORD.iter_unpack(log[start:whole]):
            self._apply(*record)
        return whole

    def _continue_log(self, size: int) -> None:
        """Version 2 only adds kinds of record, so a new heading is all that version 1 needs."""
        os.ftruncate(self._log, size)
        os.pwrite(self._log, _HEADINGS[-1], 0)
        os.lseek(self._log, 0, os.SEEK_END)


def list_partials(out: int) -> list[tuple[bytes, os.stat_result]]:
    """Each stream that has resume state, with the status of its log, or of its folder if it has none."""
    found = []
    with suppress(OSError):
        root = os.open(PARTIAL_FOLDER, FOLDER_FLAGS, dir_fd=out)
        try:
            for name in os.listdir(root):
                with suppress(OSError, ValueError):
                    log = f"{name}/{_LOG.decode()}"
                    path = log if os.access(log, os.F_OK, dir_fd=root) else name
                    found.append((bytes.fromhex(name), os.stat(path, dir_fd=root, follow_symlinks=False)))
        finally:
            os.close(root)
    return found


def remove_stale(out: int) -> None:
    """Remove what no attempt has touched for a week."""
    for stream_id, status in list_partials(out):
        if time.time() - status.st_mtime > STALE_AFTER:
            with suppress(OSError, TransferError):  # it is in use after all, or is another user's
                Partial(out, stream_id).remove()


def _open_folder(out: int, name: str) -> int:
    root = os.open(PARTIAL_FOLDER, FOLDER_FLAGS, dir_fd=out)
    try:
        return os.open(name, FOLDER_FLAGS, dir_fd=root)
    finally:
        os.close(root)


def _make_folder(out: int, name: str, tries: int = 5) -> int:
    try:
        root = _enter(out, PARTIAL_FOLDER)
        try:
            return _enter(root, name.encode())
        finally:
            os.close(root)
    except FileNotFoundError:
        # Another transfer has just finished, and taken the empty folder away.
        if not tries:
            raise
        return _make_folder(out, name, tries - 1)


def _enter(parent: int, name: bytes) -> int:
    with suppress(FileExistsError):
        os.mkdir(name, 0o700, dir_fd=parent)
    try:
        return os.open(name, FOLDER_FLAGS, dir_fd=parent)
    except NotADirectoryError:
        os.unlink(name, dir_fd=parent)
        return _enter(parent, name)


def _remove(parent: int, name: bytes) -> None:
    try:
        os.unlink(name, dir_fd=parent)
    except IsADirectoryError:
        shutil.rmtree(os.fsdecode(name), ignore_errors=True, dir_fd=parent)
    except FileNotFoundError:
        pass


def _remove_folder(out: int, name: str) -> None:
    """Either folder may have gone, or be in use by another transfer."""
    try:
        root = os.open(PARTIAL_FOLDER, FOLDER_FLAGS, dir_fd=out)
        try:
            with suppress(FileNotFoundError):
                os.rmdir(name, dir_fd=root)
        finally:
            os.close(root)
        os.rmdir(PARTIAL_FOLDER, dir_fd=out)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ENOTEMPTY, errno.EEXIST, errno.EBUSY):
            raise
