"""The picture of a schedule. This module needs matplotlib."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from occnet.lab.plots.charts import COLOURS, new_figure
from occnet.netem.schedules.schedule import LinkSchedule
from occnet.netem.ticks import Floats

_MOST_STEPS = 400
_ROWS_TO_A_STEP = 40  # with fewer, the loss would be mostly chance
_OUTAGE_COLOUR = "#dddddd"


def schedule_chart(links: Sequence[LinkSchedule], flows: Sequence[Floats]) -> Figure:
    """`flows` are the times at which a maximum flow reaches the end of each link."""
    start = min(link.sent.item(0) for link in links)
    span = max(float(np.nanmax(np.append(link.sent, link.arrived))) for link in links) - start or 1.0
    longest = max(span / _MOST_STEPS, *(_step_for(link) for link in links))
    edges = start + np.linspace(0, span, int(np.ceil(span / longest)) + 1)
    title = f"The line can carry {len(flows[-1]):,} packets in {span:.3g} s"
    figure, (passes, rates, losses, delays, totals) = new_figure(title, panels=5, height=9)
    figure.axes[0].get_gridspec().set_height_ratios([0.4 + 0.1 * min(len(links), 8), 1, 1, 1, 1.4])  # type: ignore[union-attr]
    for index, (link, flow) in enumerate(zip(links, flows, strict=True)):
        colour = COLOURS[1 + (index + 2) % (len(COLOURS) - 1)]
        ups, downs = link.passes()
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
    losses.set(ylabel="loss")
    losses.yaxis.set_major_formatter(PercentFormatter(1))
    delays.set(ylabel="mean delay, ms")
    totals.set(ylabel="capacity up to the\nlink's end, packets", xlabel="seconds", xlim=(0, span))
    for axes in (rates, losses, delays, totals):
        axes.set_ylim(0, 1.05 * max(axes.dataLim.ymax, 0.01))
    figure.align_ylabels()
    figure.legend(loc="outside lower center", ncols=min(len(links), 8), frameon=False)
    return figure


def _step_for(link: LinkSchedule) -> float:
    """Long enough for some rows, at the rate that the link has while it is up."""
    ups, downs = link.passes()
    return _ROWS_TO_A_STEP * float((downs - ups).sum()) / len(link.sent)


def _by_step(link: LinkSchedule, edges: Floats) -> tuple[Floats, Floats, Floats]:
    """The rate, the loss and the delay of what was sent in each step. NaN where there is nothing to go by."""
    came = ~np.isnan(link.arrived)
    sent, arrived = (np.histogram(times, edges)[0] for times in (link.sent, link.sent[came]))
    waited = np.histogram(link.sent[came], edges, weights=(link.arrived - link.sent)[came])[0]
    with np.errstate(invalid="ignore"):
        return arrived / np.diff(edges), 1 - arrived / sent, 1e3 * waited / arrived


def _draw_total(axes: Axes, flow: Floats, span: float, colour: str, label: str, is_last: bool) -> None:
    times = np.linspace(0, span, 4 * _MOST_STEPS)
    axes.plot(
        times, flow.searchsorted(times, "right"), color=colour, label=label, linewidth=1.2 + 1.3 * is_last
    )
