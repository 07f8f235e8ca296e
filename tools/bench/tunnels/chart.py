"""The picture of round trips. This module needs matplotlib."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from occnet.lab.plots.charts import COLOURS, new_figure, save


def draw(results: Mapping[str, Sequence[float]], path: Path) -> None:
    figure, (axes,) = new_figure(
        "A 200-byte request and its reply over four links of 50mbit that lose 10% each way"
    )
    for (name, times), colour in zip(results.items(), (COLOURS[3], *COLOURS[:3]), strict=False):
        slower = 1 - np.arange(len(times)) / len(times)
        axes.step(np.sort(times) * 1000, slower, where="pre", color=colour, label=name)
    axes.set(xscale="log", yscale="log", ylim=(0.005, 1.1))
    axes.set(xlabel="round trip, ms", ylabel="round trips that took at least this long")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside lower center", ncols=len(results), frameon=False)
    save(figure, path)
