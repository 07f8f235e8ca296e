"""The time at which a keyed transfer says that it began.

A receiver refuses a transfer that would undo a later one, and a device without a clock of its own starts in
the past after every reboot. So a sender remembers the last time that it gave, and never gives an earlier one.
"""

import fcntl
import os
import re
import threading
import time
from contextlib import suppress
from pathlib import Path

from occnet.files.state import state_folder
from occnet.wire.keys import Key

_RECORD = b"occnet-clock-v1 %020d\n"
_PATTERN = re.compile(rb"occnet-clock-v1 (0\d{19})\n")


def start_time_ns(key: Key | None, state_dir: Path | None, step: int = 1) -> int:
    """At least `step` after the last. Where nothing can be remembered, this is the plain clock."""
    now = time.time_ns()
    if key is None:
        return now
    with suppress(OSError):
        folder = state_folder(state_dir)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder / f"clock-{key.fingerprint}", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            if last := _PATTERN.match(os.read(descriptor, 64)):
                now = max(now, int(last[1]) + step)
            os.pwrite(descriptor, _RECORD % now, 0)
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        finally:
            # It must outlast a power cut, but the first packet need not wait for the disk.
            threading.Thread(target=_sync_and_close, args=(descriptor,), daemon=True).start()
    return now


def _sync_and_close(descriptor: int) -> None:
    with suppress(OSError):
        os.fsync(descriptor)
    os.close(descriptor)
