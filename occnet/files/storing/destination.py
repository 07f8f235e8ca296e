"""What `--out` names: a folder, a pipe, or nothing."""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

from occnet.errors import TransferError
from occnet.files.disk import sync_if_possible
from occnet.files.file_objects import Pump
from occnet.files.storing.folder_sink import FolderSink
from occnet.files.storing.partial import remove_stale
from occnet.files.storing.policy import Policy
from occnet.files.storing.sink import Admit, PipeSink, Sink
from occnet.files.trouble import trying_to
from occnet.wire.end_to_end.piece import Piece

_CLEANING_INTERVAL = 3600.0


class Destination:
    """Opens a sink for each transfer. `options` are those of a `Policy`."""

    def __init__(self, out: Path | int | Pump | None, **options: Any) -> None:
        self._out = out
        self._policy = Policy(**options)
        self._cleaned = -_CLEANING_INTERVAL
        if isinstance(out, Path):
            os.close(self._open_folder(out, str(out)))
            if not os.access(out, os.W_OK | os.X_OK):
                raise TransferError(f"cannot write in {out}: permission denied, or a read-only filesystem")

    def open_sink(self, first: Piece, admit: Admit | None = None, *, one_way: bool = False) -> Sink:
        """`first` is whichever piece has come first. It is still to be stored."""
        if not isinstance(self._out, Path):
            return PipeSink(self._out, first, self._policy.max_size, admit)
        # Opened anew each time, since the folder may have been moved away or mounted over.
        open_out = partial(self._open_folder, self._out, "the receiver's folder")
        return FolderSink(open_out, first, self._policy, admit, one_way=one_way)

    def _open_folder(self, out: Path, shown: str) -> int:
        with trying_to("write in", shown):
            _make_durably(out)
            folder = os.open(out, os.O_RDONLY | os.O_DIRECTORY)
        if time.monotonic() - self._cleaned >= _CLEANING_INTERVAL:
            self._cleaned = time.monotonic()
            remove_stale(folder)
        return folder


def _make_durably(folder: Path) -> None:
    """A folder whose own name a power cut can undo would take all that was delivered with it."""
    if folder.exists() or folder == folder.parent:
        return
    _make_durably(folder.parent)
    folder.mkdir(exist_ok=True)
    try:
        parent = os.open(folder.parent, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:  # one that may be written in and not read
        os.sync()
        return
    try:
        sync_if_possible(parent)
    finally:
        os.close(parent)
