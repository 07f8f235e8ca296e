"""One real occnet process, watched through its JSON events."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import IO, Any

from occnet.errors import OccnetError

Event = dict[str, Any]

START_PATIENCE = 60.0
_STOP_PATIENCE = 10.0


class Daemon:
    """One process, and the JSON events that it has printed. Each gets the time at which it was read."""

    def __init__(
        self,
        arguments: Sequence[object],
        prefix: Sequence[str] = (),
        stdin: int | IO[bytes] = subprocess.DEVNULL,
    ) -> None:
        self.events: list[Event] = []
        words = [str(word) for word in arguments]
        # The user's own OCCNET_* settings are meant for their daemons, not for these.
        environment = {
            k: v for k, v in os.environ.items() if not k.startswith("OCCNET_") or k == "OCCNET_KERNEL"
        }
        pipes_data = words[0] == "recv" and "-" in words
        command = 2 if words[0] == "tunnel" else 1
        self.started = time.monotonic()
        self.process = subprocess.Popen(
            [*prefix, sys.executable, "-m", "occnet", *words[:command], "--json", *words[command:]],
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if pipes_data else subprocess.DEVNULL,
            env=environment,
        )
        self._changed = threading.Condition()
        self._ended = False
        stream = self.process.stderr if pipes_data else self.process.stdout
        self._reader = threading.Thread(target=self._read, args=(stream,), daemon=True)
        self._reader.start()

    def all(self, *kinds: str) -> list[Event]:
        return [event for event in self.events if event["event"] in kinds]

    def wait_for(self, *kinds: str, skip: int = 0, timeout: float = START_PATIENCE) -> Event:
        """The first event of these kinds, after `skip` of them."""
        with self._changed:
            self._changed.wait_for(lambda: len(self.all(*kinds)) > skip or self._ended, timeout)
        if len(found := self.all(*kinds)) > skip:
            return found[skip]
        failures = self.all("failed")
        raise OccnetError(
            failures[-1]["reason"] if failures else f"a node did not report {' or '.join(kinds)}"
        )

    def wait(self, timeout: float | None = START_PATIENCE) -> int:
        status = self.process.wait(timeout)
        self._reader.join()
        return status

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.wait(_STOP_PATIENCE)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self) -> int:
        self.process.kill()
        return self.wait()

    def _read(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                if line.startswith(b"{") and line.endswith(b"}\n"):
                    with self._changed:
                        self.events.append(json.loads(line) | {"at": time.monotonic()})
                        self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()
