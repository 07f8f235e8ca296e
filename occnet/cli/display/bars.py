"""Progress bars at the foot of a terminal, one to a transfer. They are drawn on demand, with no thread."""

import time
from collections.abc import Iterable

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from occnet.cli.display.gauge import Gauge
from occnet.text import printable

_MOST_BARS = 8
_REDRAW_INTERVAL = 0.15

# A transfer that a later attempt took over ends without an event.
_FORGET_AFTER = 10.0

# Fixed, so that the bar does not jump as the figures change.
_SHARE_WIDTH, _AMOUNT_WIDTH, _SPEED_WIDTH, _OUTLOOK_WIDTH = 4, 20, 11, 16


class Bars:
    """The bars of all open transfers, with room for messages above them."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._drawn = 0.0
        self._live.start()
        # Otherwise a process that is killed or suspended leaves the terminal without one.
        self._console.show_cursor(True)

    def draw(self, gauges: Iterable[Gauge]) -> None:
        now = time.monotonic()
        if now - self._drawn >= _REDRAW_INTERVAL:
            self._drawn = now
            current = [gauge for gauge in gauges if now - gauge.heard < _FORGET_AFTER]
            current.sort(key=lambda gauge: gauge.began)
            self._live.update(table_of(current, self._console.width), refresh=True)

    def erase(self) -> None:
        self._live.stop()


def table_of(gauges: list[Gauge], width: int) -> Table:
    shown = gauges[:_MOST_BARS]
    # As Text, a name is never read as markup.
    names = [Text(printable(gauge.name), no_wrap=True, overflow="ellipsis") for gauge in shown]
    figures = [_SHARE_WIDTH, _AMOUNT_WIDTH, _SPEED_WIDTH, _OUTLOOK_WIDTH]
    while len(figures) > 1 and width - sum(figures) - len(figures) < 20:
        figures.pop()
    room = max(4, width - sum(figures) - len(figures) - 2)
    name_width = min(max((name.cell_len for name in names), default=1), room * 3 // 5)

    table = Table.grid(padding=(0, 1, 0, 0))
    for column_width in (name_width, room - name_width):
        table.add_column(width=column_width, no_wrap=True)
    for column_width in figures:
        table.add_column(width=column_width, no_wrap=True, justify="right")
    for name, gauge in zip(names, shown, strict=True):
        table.add_row(name, *_cells(gauge)[: len(figures) + 1])
    notes = [printable(note) for gauge in shown for note in gauge.waiting][:_MOST_BARS]
    if len(gauges) > len(shown):
        notes.append(f"and {len(gauges) - len(shown)} more")
    if notes:
        table.caption = Text("\n".join(notes), style="table.caption", justify="left")
    return table


def _cells(gauge: Gauge) -> list[RenderableType]:
    share = gauge.share
    bar = ProgressBar(total=None if share is None else 1.0, completed=share or 0.0, complete_style="cyan")
    percent = "" if share is None else f"{int(100 * share)}%"
    return [bar, *map(Text, (percent, gauge.amount, gauge.speed, gauge.outlook))]
