"""The picture of a schedule. This module needs matplotlib."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from occnet.lab.plots.charts import COLOURS, new_figure
from occnet.netem.schedules.schedule import LinkSchedule
from occnet.netem.ticks import Floats

_MOST_STEPS = 150
_ROWS_TO_A_STEP = 25  # with fewer, the loss would be mostly chance
_OUTAGE_COLOUR = "#dddddd"


def schedule_chart(links: Sequence[LinkSchedule], flows: Sequence[Floats]) -> Figure:
    """`flows` are the times at which a maximum flow reaches the end of each link."""
    start = min(link.sent.item(0) for link in links)
    span = max(float(np.nanmax(np.append(link.sent, link.arrived))) for link in links) - start or 1.0
    title = f"The line can carry {len(flows[-1]):,} packets in {span:,.1f} s"
    if len(links) > 1:
        fewest = np.argmin([np.isfinite(link.arrived).sum() for link in links])
        title += f". Link {fewest + 1} delivers the fewest"
    figure, (passes, rates, losses, delays, totals) = new_figure(title, panels=5, height=9)
    figure.axes[0].get_gridspec().set_height_ratios([0.4 + 0.1 * min(len(links), 8), 1, 1, 1, 1.4])  # type: ignore[union-attr]
    for index, (link, flow) in enumerate(zip(links, flows, strict=True)):
        colour = COLOURS[1 + (index + 2) % (len(COLOURS) - 1)]
        (ups, downs), edges = link.passes(), _steps(link, start, span)
        passes.broken_barh([(0, span)], (index + 0.65, 0.7), color=_OUTAGE_COLOUR)
        passes.broken_barh(
            list(zip(ups - start, downs - ups, strict=True)), (index + 0.65, 0.7), color=colour
        )
        for axes, values in zip((rates, losses, delays), _by_step(link, edges), strict=True):
            axes.stairs(values, edges - start, baseline=None, color=colour, linewidth=1.2)
        _draw_total(totals, flow - start, span, colour, f"link {index + 1}", is_last=link is links[-1])
    passes.set(ylabel="link is up", yticks=range(1, len(links) + 1, 1 + len(links) // 9))
    passes.set_ylim(len(links) + 0.5, 0.5)
    passes.grid(False)
    rates.set(ylabel="arriving, packets/s")
    losses.set(ylabel="loss while up")
    losses.yaxis.set_major_formatter(PercentFormatter(1))
    delays.set(ylabel="mean delay, ms")
    totals.set(ylabel="capacity up to the\nlink's end, packets", xlabel="seconds", xlim=(0, span))
    for axes in (rates, losses, delays, totals):
        axes.set_ylim(bottom=0)
    figure.align_ylabels()
    figure.legend(loc="outside lower center", ncols=min(len(links), 8), frameon=False)
    return figure


def _steps(link: LinkSchedule, start: float, span: float) -> Floats:
    """Their edges. An outage is one step, so that it is not blurred. A pass has what its rows allow."""
    ups, downs = link.passes()
    step = max(span / _MOST_STEPS, _ROWS_TO_A_STEP * float((downs - ups).sum()) / len(link.sent))
    within = (np.linspace(up, down, 2 + int((down - up) / step)) for up, down in zip(ups, downs, strict=True))
    return np.unique(np.concatenate([[start, start + span], *within]))


def _by_step(link: LinkSchedule, edges: Floats) -> tuple[Floats, Floats, Floats]:
    """The rate, the loss and the delay of what was sent in each step. NaN where there is nothing to go by."""
    came = ~np.isnan(link.arrived)
    sent, arrived = (np.histogram(times, edges)[0] for times in (link.sent, link.sent[came]))
    waited = np.histogram(link.sent[came], edges, weights=(link.arrived - link.sent)[came])[0]
    with np.errstate(invalid="ignore"):
        return arrived / np.diff(edges), np.where(arrived, 1 - arrived / sent, np.nan), 1e3 * waited / arrived


def _draw_total(axes: Axes, flow: Floats, span: float, colour: str, label: str, is_last: bool) -> None:
    times = np.linspace(0, span, 10 * _MOST_STEPS)
    axes.plot(
        times, flow.searchsorted(times, "right"), color=colour, label=label, linewidth=1.2 + 1.3 * is_last
    )
