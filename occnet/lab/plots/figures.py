"""The pictures of docs/coding.md: the paper's two, two that go beyond it, and a drawing of the chunks.

A picture names the experiments that it needs, so that a caller can run them all under one progress display.
This module needs matplotlib.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from occnet.coding.code import Code, layout_of
from occnet.coding.redundancy import packets_per_block
from occnet.lab.plots.charts import COLOURS, draw_decoding, new_figure
from occnet.lab.simulation.bounds import bounds
from occnet.lab.simulation.estimates import Sample
from occnet.lab.simulation.simulator import Experiment
from occnet.lab.simulation.traffic import FRAME_SIZE, Emulated, OneInOneOut
from occnet.netem.spec import Chance, NetemSpec
from occnet.units import format_rate

Samples = Mapping[Experiment, Sample]

_PAPER_K = 1024
_EPSILON = 0.01
_LOSS = 0.2
_RATE = 50e6
_OUTAGE_LINKS = 4
_OUTAGE_BLOCKS = 12
_LENGTHS = (1, 2, 4, 8, 12, 16)
_SWEEP = Code.choose("sweep")


class Picture(NamedTuple):
    """The trials that one picture needs, and how to draw it from their results."""

    name: str
    trials: Mapping[Experiment, int]
    draw: Callable[[Samples], Figure]


def pictures(trials: int) -> list[Picture]:
    # A mean settles sooner than a distribution, and the long lines cost the most.
    fewer = max(1, trials // 20)
    return [
        Picture("chunks", {}, _draw_chunks),
        Picture("figure2", dict.fromkeys(_FIGURE_2, trials), _draw_figure_2),
        Picture("figure3", {one: trials for panel in _FIGURE_3 for one in panel}, _draw_figure_3),
        Picture("efficiency", {one: fewer for curve in _EFFICIENCY for one in curve}, _draw_efficiency),
        Picture("outage", {one: fewer for curve in _OUTAGE for one in curve}, _draw_outage),
    ]


def name_of(code: Code) -> str:
    if code.order == "sweep":
        return f"sweep, q = {code.chunks}, α = {code.aperture}"
    if code.chunks == 1:
        return "dense"
    return f"{'CC' if code.aperture == code.stride else 'OCC'}, q = {code.chunks}, α = {code.aperture}"


def _papers(links: int, chunks: int, aperture: int) -> Experiment:
    return Experiment(Code(k=_PAPER_K, aperture=aperture, chunks=chunks, order="random"), OneInOneOut(links))


def _lossy(code: Code) -> list[Experiment]:
    spec = NetemSpec(loss=Chance(_LOSS))
    return [Experiment(code, Emulated(links, spec, _RATE), _LOSS) for links in _LENGTHS]


def _interrupted(parity: float, *bursts: int) -> list[Experiment]:
    line = Emulated(_OUTAGE_LINKS, NetemSpec(loss=Chance(_LOSS)), _RATE)
    return [Experiment(_SWEEP, line, _LOSS, 0, _OUTAGE_BLOCKS, parity, burst) for burst in bursts]


def _random_like_sweep(tau: int) -> Code:
    return Code(
        k=_SWEEP.k, aperture=_SWEEP.aperture, chunks=_SWEEP.k * tau // _SWEEP.aperture, order="random"
    )


_FIGURE_2 = [_papers(4, chunks, aperture) for chunks, aperture in ((1, 1024), (2, 512), (4, 256), (4, 512))]
_FIGURE_3 = [[_papers(links, chunks, 16) for chunks in (64, 128, 256, 512, 1024)] for links in (1, 2)]
_EFFICIENCY = [_lossy(code) for code in (_SWEEP, *map(_random_like_sweep, (1, 2, 4)))]
_OUTAGE = [
    _interrupted(0.0, 10, 35, 50, 80, 4500),
    _interrupted(0.03, 10, 1850, 2000, 2200),
    _interrupted(0.06, 10, 3700, 4000),
]


def _with_mean(experiment: Experiment, sample: Sample) -> str:
    return f"{name_of(experiment.code)}: mean {sample.mean().value:.0f}"


def _draw_figure_2(samples: Samples) -> Figure:
    figure, (axes,) = new_figure(f"Dense, chunked and overlapped codes on 4 links, k = {_PAPER_K}")
    for experiment, colour in zip(_FIGURE_2, COLOURS, strict=False):
        sample = samples[experiment]
        draw_decoding(axes, sample, _with_mean(experiment, sample), colour, (_PAPER_K, 1420))
        bound = next(bound for bound in bounds(experiment.code, 4, _EPSILON) if bound.covers)
        label = f"Theorem {bound.theorem}, ε = {_EPSILON}: {bound.capacity}"
        axes.axvline(bound.capacity, color=colour, linestyle="--", linewidth=1, label=label)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=8.5, columnspacing=1)
    return figure


def _draw_figure_3(samples: Samples) -> Figure:
    figure, panels = new_figure(f"Chunked and overlapped codes of aperture 16, k = {_PAPER_K}", 2, 6)
    for axes, experiments, title in zip(panels, _FIGURE_3, ("1 link", "2 links"), strict=True):
        for experiment, colour in zip(experiments, COLOURS, strict=False):
            sample = samples[experiment]
            draw_decoding(axes, sample, _with_mean(experiment, sample), colour, (_PAPER_K, 3900))
        axes.set_title(title, loc="left", fontsize=10)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8.5)
    return figure


def _draw_efficiency(samples: Samples) -> Figure:
    k = _SWEEP.k
    figure, (axes,) = new_figure(
        f"The two orders at aperture {_SWEEP.aperture}, k = {k}, {_LOSS:.0%} loss per link"
    )
    for curve, colour in zip(_EFFICIENCY, (COLOURS[3], *COLOURS[:3]), strict=True):
        code, results = curve[0].code, [samples[experiment] for experiment in curve]
        label = name_of(code) if code.order == "sweep" else f"random: {name_of(code)}"
        # A block that fails carries nothing.
        shares = [k * result.decoded / result.trials / (result.mean().value or k) for result in results]
        axes.plot(_LENGTHS, shares, marker="o", markersize=4, color=colour, label=label)
    spent = k / (packets_per_block(layout_of(_SWEEP), _LOSS) * (1 - _LOSS))
    axes.axhline(spent, color=COLOURS[3], linestyle="--", linewidth=1, label="sweep, block after block")
    lengths = range(1, _LENGTHS[-1] + 1)
    unaided = [(1 - _LOSS) ** (links - 1) for links in lengths]
    axes.plot(lengths, unaided, color="grey", linestyle=":", label="the limit without recoding")
    axes.set(xticks=_LENGTHS, ylim=(0, 1.02), xlabel="links", ylabel="efficiency, k / n")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8.5)
    return figure


def _draw_outage(samples: Samples) -> Figure:
    figure, (axes,) = new_figure(
        f"One outage in a transfer of {_OUTAGE_BLOCKS} blocks over {_OUTAGE_LINKS} links "
        f"that each lose {_LOSS:.0%}"
    )
    for curve, colour in zip(_OUTAGE, (COLOURS[2], COLOURS[3], COLOURS[4]), strict=True):
        first = curve[0]
        code = f"{first.parity:.0%} parity" if first.parity else "no outer code"
        label = f"{code}: {first.packets / first.symbols:.3f} packets a symbol"
        shares = [samples[experiment].decoded / samples[experiment].trials for experiment in curve]
        axes.plot([one.burst for one in curve], shares, marker="o", markersize=4, color=colour, label=label)
    axes.set(xscale="log", ylim=(-0.02, 1.02), xlabel="packets lost in a row", ylabel="transfers decoded")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    each = 8000 * FRAME_SIZE / _RATE
    above = axes.secondary_xaxis(
        "top", functions=(lambda n: np.multiply(n, each), lambda t: np.divide(t, each))
    )
    above.set_xlabel(f"milliseconds at {format_rate(_RATE)}")
    above.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8.5)
    return figure


def _draw_chunks(samples: Samples) -> Figure:
    k, aperture, stride = 24, 8, 4
    figure, (axes,) = new_figure(
        f"k = {k} symbols in q = {k // stride} chunks of aperture α = {aperture}", 1, 3.4
    )
    axes.barh(-2, 1, left=range(k), color="#dddddd", edgecolor="white")
    for symbol in range(k):
        axes.text(symbol + 0.5, -2, str(symbol), ha="center", va="center", fontsize=8)
    for chunk in range(k // stride):
        symbols = range(chunk * stride, chunk * stride + aperture)
        colours = [COLOURS[6] if symbol < k else COLOURS[1] for symbol in symbols]
        axes.barh(chunk, 1, left=[symbol % k for symbol in symbols], color=colours, edgecolor="white")
    measures = (0, 4, 1, "stride s = k / q"), (4, 8, 2, "overlap γ = α − s"), (0, 8, -0.9, "aperture α")
    for start, stop, row, text in measures:
        axes.annotate("", (start, row - 0.3), (stop, row - 0.3), arrowprops={"arrowstyle": "<->"})
        axes.text((start + stop) / 2, row + 0.15, text, ha="center", va="center", fontsize=9)
    axes.text(aperture - stride + 0.2, k // stride - 1, "end-around", va="center", fontsize=9)
    rows = range(k // stride)
    axes.set_yticks([-2, *rows], ["symbols", *(f"chunk {chunk}" for chunk in rows)])
    axes.set(xticks=[], xlim=(-0.1, k + 0.1))
    axes.invert_yaxis()
    axes.grid(visible=False)
    axes.tick_params(length=0)
    axes.spines[["left", "bottom"]].set_visible(False)
    return figure
