"""What `--out` names: a folder, a pipe, or nothing."""

import os
import threading
import time
from functools import partial
from pathlib import Path

from occnet.errors import TransferError
from occnet.files.storing.folder_sink import FolderSink
from occnet.files.storing.partial import remove_stale
from occnet.files.storing.sink import Admit, PipeSink, Sink
from occnet.files.trouble import trying_to
from occnet.wire.end_to_end.piece import Piece

_CLEANING_INTERVAL = 3600.0


class Destination:
    """Opens a sink for each transfer."""

    def __init__(self, out: Path | int | None, *, overwrite: bool, max_size: int | None) -> None:
        self._out = out
        self._overwrite = overwrite
        self._max_size = max_size
        self._renaming = threading.Lock()
        self._cleaned = -_CLEANING_INTERVAL
        if isinstance(out, Path):
            os.close(self._open_folder(out, str(out)))
            if not os.access(out, os.W_OK | os.X_OK):
                raise TransferError(f"cannot write in {out}: permission denied, or a read-only filesystem")

    def open_sink(self, first: Piece, admit: Admit | None = None, *, one_way: bool = False) -> Sink:
        """`first` is whichever piece has come first. It is still to be stored."""
        if not isinstance(self._out, Path):
            return PipeSink(self._out, first, self._max_size, admit)
        return FolderSink(
            # Opened anew each time, since the folder may have been moved away or mounted over.
            partial(self._open_folder, self._out, "the receiver's folder"),
            first,
            overwrite=self._overwrite,
            max_size=self._max_size,
            admit=admit,
            one_way=one_way,
            renaming=self._renaming,
        )

    def _open_folder(self, out: Path, shown: str) -> int:
        with trying_to("write in", shown):
            if not out.exists():
                out.mkdir(parents=True, exist_ok=True)
            folder = os.open(out, os.O_RDONLY | os.O_DIRECTORY)
        if time.monotonic() - self._cleaned >= _CLEANING_INTERVAL:
            self._cleaned = time.monotonic()
            remove_stale(folder)
        return folder
