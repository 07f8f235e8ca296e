"""Shows a daemon's events: as JSON for programs, as bars on a terminal, or as a short log.

Progress comes several times a second, so each form thins it out. Output that nobody reads any more does not
end a transfer.
"""

import os
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Protocol, TextIO

from occnet.cli.display import summary
from occnet.cli.display.gauge import Gauge
from occnet.cli.display.output import abandon, complain, say, write_json
from occnet.events import Done, Event, Failed, Listening, Notice, Progress, Statistics
from occnet.limits import MAX_OPEN_TRANSFERS

if TYPE_CHECKING:
    from occnet.cli.display.bars import Bars

_JSON_INTERVAL = 1.0
# Loading rich would hold a short transfer up, for a bar that nobody has time to read.
_FIRST_BAR = 0.5

# A log gets a line about a transfer at 10 s, 20 s, 40 s and so on, until they are ten minutes apart.
_FIRST_LOG_LINE = 10.0
_LONGEST_LOG_INTERVAL = 600.0


class Display(Protocol):
    """Where a daemon's events go."""

    def show(self, event: Event) -> None: ...

    def close(self) -> None: ...


class JsonDisplay:
    """One JSON object to a line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._gauges = _Gauges()

    def show(self, event: Event) -> None:
        if isinstance(event, Progress):
            gauge = self._gauges.follow(event)
            if event.seconds < gauge.shown_at + _JSON_INTERVAL:
                return
            gauge.shown_at = event.seconds
        elif isinstance(event, Done | Failed):
            self._gauges.pop(event.transfer or "", None)
        if isinstance(event, Failed) and self._stream is not sys.stderr:
            complain(summary.failure(event))
        try:
            write_json(self._stream, type(event).__name__.lower(), asdict(event))
        except OSError:
            abandon(self._stream)

    def close(self) -> None:
        pass


class HumanDisplay:
    """Bars on a terminal, and a short log anywhere else."""

    def __init__(self, *, sending: bool = False, bars: bool = True, ceiling: float | None = None) -> None:
        self._sending = sending
        self._ceiling = ceiling
        self._on_terminal = bars and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._gauges = _Gauges()
        self._bars: Bars | None = None

    def show(self, event: Event) -> None:
        if isinstance(event, Progress):
            self._show_progress(self._gauges.follow(event))
            return
        self.close()
        if isinstance(event, Done | Failed):
            self._gauges.pop(event.transfer or "", None)
        match event:
            case Listening():
                say(summary.listening(event))
            case Notice():
                complain(event.message)
            case Failed():
                for line in summary.receivers(event.receivers):
                    say(line)
                for path in () if self._sending else event.missing_files or ():  # a sender has named them
                    complain(f"missing: {path}")
                complain(summary.failure(event))
            case Done():
                say(summary.success(event, sending=self._sending))
                for line in summary.chain(event, self._ceiling) + summary.receivers(event.receivers):
                    say(line)
            case Statistics(role="relay"):
                say(summary.relayed(event))
            case Statistics(role="entry" | "exit"):
                say(summary.tunnelled(event))

    def close(self) -> None:
        """Take the bars off the screen. The next progress brings them back."""
        bars, self._bars = self._bars, None
        if bars:
            with suppress(OSError):
                bars.erase()

    def _show_progress(self, gauge: Gauge) -> None:
        if self._sending:  # each attempt is a new transfer, and replaces the last
            self._gauges = _Gauges({gauge.latest.transfer: gauge})
        if gauge.latest.seconds < _FIRST_BAR and not self._bars:
            return
        if self._on_terminal and _in_foreground():
            with suppress(OSError):
                self._draw()
            return
        self._bars = None
        wait = min(max(_FIRST_LOG_LINE, gauge.shown_at), _LONGEST_LOG_INTERVAL)
        if gauge.latest.seconds >= gauge.shown_at + wait and (
            gauge.moved_at > gauge.shown_at or gauge.waiting
        ):
            gauge.shown_at = gauge.latest.seconds
            figures = gauge.amount, gauge.speed, gauge.outlook, *gauge.waiting
            say(f"{gauge.name}: {', '.join(filter(None, figures))}")

    def _draw(self) -> None:
        # Imported here so that the first packet does not wait for rich.
        from occnet.cli.display.bars import Bars

        self._bars = self._bars or Bars()
        self._bars.draw(self._gauges.values())


class _Gauges(dict[str, Gauge]):
    """By transfer. Some end without an event, so the one that has been quiet longest makes room."""

    def follow(self, progress: Progress) -> Gauge:
        gauge = self.pop(progress.transfer) if progress.transfer in self else Gauge(progress)
        self[progress.transfer] = gauge
        gauge.update(progress)
        if len(self) > MAX_OPEN_TRANSFERS:
            del self[next(iter(self))]
        return gauge


def _in_foreground() -> bool:
    """A job in the background must not draw over the prompt."""
    try:
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    except OSError:  # not our controlling terminal, so it has no jobs of ours
        return True
