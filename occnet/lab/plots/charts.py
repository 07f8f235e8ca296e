"""The look that the simulator's pictures share. This module needs matplotlib."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from occnet.lab.results import write_file
from occnet.lab.simulation.estimates import Sample

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#000000", "#E69F00", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9")


def new_figure(title: str, panels: int = 1, height: float = 4.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height), dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True, fontsize=11)
    every = list(figure.subplots(panels, squeeze=False, sharex=True).flat)
    for axes in every:
        axes.grid(color="#e6e6e6")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, every


def draw_decoding(axes: Axes, sample: Sample, label: str, colour: str, span: tuple[float, float]) -> None:
    """The probability of decoding against the capacity, with its confidence band."""
    points = [sample.at(int(span[0])), *sample.curve(), sample.at(int(span[1]))]
    capacities, shares, lows, highs = zip(*sorted(points), strict=True)
    axes.step(capacities, shares, where="post", color=colour, label=label)
    rising = slice(1, -1)  # the bands of several curves would pile up along 0% and 100%
    axes.fill_between(
        capacities[rising], lows[rising], highs[rising], step="post", color=colour, alpha=0.15, linewidth=0
    )
    axes.set(xlim=span, ylim=(-0.02, 1.02), xlabel="capacity of the schedule, n", ylabel="blocks decoded")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.label_outer()


def decoding_chart(sample: Sample, k: int, title: str) -> Figure:
    figure, (axes,) = new_figure(title)
    most = int(sample.needed.max(initial=k))
    margin = max(2, (most - k) // 20)
    label = f"{sample.decoded} of {sample.trials} trials decoded (95% band)"
    draw_decoding(axes, sample, label, COLOURS[3], (k - margin, most + margin))
    axes.axvline(k, color="grey", linestyle=":", label=f"k = {k}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower())
    write_file(path, picture.getvalue())
