"""The picture of a sweep. This module needs matplotlib."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from occnet.lab.plots.charts import COLOURS, new_figure
from occnet.lab.testbed.bench import Case


def sweep_chart(rows: list[dict[str, Any]]) -> Figure:
    """Goodput against the first thing that was swept, with a curve for each setting of the others."""
    swept = [name for name in Case._fields if len({row[name] for row in rows}) > 1]
    across, *others = swept or ["hops"]
    figure, (axes,) = new_figure("Goodput: the median, and the range over the runs")
    curves: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        if row["runs"]:
            curves.setdefault(", ".join(_setting(name, row[name]) for name in others), []).append(row)
    for index, (label, curve) in enumerate(curves.items()):
        places, colour = [row[across] for row in curve], COLOURS[(index + 3) % len(COLOURS)]
        middle, low, high = (
            [row[f"goodput{part}_bps"] / 1e6 for row in curve] for part in ("", "_min", "_max")
        )
        axes.plot(places, middle, marker="o", color=colour, label=label or "goodput")
        axes.vlines(places, low, high, color=colour)
        if all(row["min_cut_bps"] for row in curve):
            cuts = [row["min_cut_bps"] / 1e6 for row in curve]
            axes.plot(places, cuts, ":", marker="_", color=colour, label=None if index else "min-cut")
    axes.set(xlabel=across, ylabel="Mbit/s")
    axes.set_ylim(bottom=0)
    if across == "loss":
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    elif across == "hops":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if curves:
        figure.legend(loc="outside right upper", frameon=False)
    return figure


def _setting(name: str, value: Any) -> str:
    return f"loss {100 * value:g}%" if name == "loss" else f"{name} {value}"
