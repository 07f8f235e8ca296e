"""occnet beside its peers, on the kernel line."""

import argparse
import json
import shutil
from pathlib import Path
from typing import Any

from occnet.errors import OccnetError
from occnet.lab.testbed.line import end_to_end_limit, min_cut, write_noise
from occnet.units import parse_size, parse_time
from tools.bench.contenders import CONTENDERS, PROGRAMS, Trial
from tools.kernel_line import KernelLine, Wire, scratch_folder

_RATE = 50e6
_LINES = [(0.2, 1), (0.2, 2), (0.2, 4), (0.2, 8), (0.1, 4), (0.02, 4), (0.0, 4)]
_QUICK_LINES = [(0.2, 1), (0.2, 4), (0.02, 4)]

Row = dict[str, Any]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="three lines instead of seven")
    parser.add_argument("--size", type=parse_size, default="32MiB")
    parser.add_argument(
        "--cut-off", type=parse_time, default="10s", help="for streams; file tools get twice as long"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("build/bench"), help="gets the JSON, the table and the plot"
    )


def run(arguments: argparse.Namespace) -> None:
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        raise OccnetError(f"{', '.join(missing)} not found: apt install socat kcptun uftp udpcast")
    arguments.out.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    print(table(rows), flush=True)
    with scratch_folder() as folder:
        source = write_noise(Path(folder, "sample"), arguments.size)
        for loss, links in _QUICK_LINES if arguments.quick else _LINES:
            rows.append(
                {"links": links, "loss": loss, "goodput": _race(links, loss, source, arguments.cut_off)}
            )
            print(table(rows).splitlines()[-1], flush=True)
            (arguments.out / "peers.json").write_text(json.dumps(rows, indent=1))
    (arguments.out / "peers.md").write_text(table(rows) + "\n")
    plot(rows, arguments.out / "goodput.png")


def table(rows: list[Row]) -> str:
    """In Mbit/s. The best of each line is bold."""
    heads = ["links", "loss", "min-cut", "end-to-end limit", *(contender.name for contender in CONTENDERS)]
    lines = [heads, ["---"] * len(heads)]
    for row in rows:
        limits = min_cut(_RATE, row["loss"]), end_to_end_limit(_RATE, row["loss"], row["links"])
        best = max(filter(None, row["goodput"].values()), default=None)
        cells = [_cell(row["goodput"][contender.name], best) for contender in CONTENDERS]
        lines.append(
            [str(row["links"]), f"{row['loss']:.0%}", *(f"{limit / 1e6:.1f}" for limit in limits), *cells]
        )
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def plot(rows: list[Row], path: Path, loss: float = 0.2) -> None:
    from occnet.lab.plots.charts import COLOURS, new_figure, save

    rows = [row for row in rows if row["loss"] == loss]
    links = [row["links"] for row in rows]
    every = range(1, max(links) + 1)
    figure, (axes,) = new_figure(f"Goodput over a line of 50 Mbit/s links that each lose {loss:.0%}")
    axes.plot(every, [min_cut(_RATE, loss) / 1e6] * len(every), "--", color="black", label="min-cut")
    limits = [end_to_end_limit(_RATE, loss, count) / 1e6 for count in every]
    axes.plot(every, limits, ":", color="black", label="end-to-end limit")
    shown = (
        "occnet",
        "occnet one-way",
        "kcptun per hop",
        "BBR per hop",
        "occnet no recoding",
        "kcptun",
        "BBR",
    )
    for name, colour in zip(
        shown, (COLOURS[3], COLOURS[6], *COLOURS[1:3], "grey", *COLOURS[4:6]), strict=True
    ):
        finished = [
            (row["links"], row["goodput"][name] / 1e6) for row in rows if row["goodput"][name] is not None
        ]
        width = 2.5 if name in shown[:2] else 1.2
        axes.plot(*zip(*finished, strict=True), marker="o", color=colour, linewidth=width, label=name)
    axes.set(xlabel="links", ylabel="Mbit/s, start-up included", xticks=links, ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False)
    save(figure, path)


def _race(links: int, loss: float, source: Path, cut_off: float) -> dict[str, float | None]:
    goodputs: dict[str, float | None] = {}
    out = source.parent / "out"
    for name, contend, twin in CONTENDERS:
        if links == 1 and twin:
            goodputs[name] = goodputs[twin]
            continue
        out.mkdir()
        # A line of its own, so that nothing is left in the queues or in TCP's memory of the path.
        with KernelLine([Wire(_RATE, loss)] * links) as line:
            goodputs[name] = contend(Trial(line, source, out, cut_off))
        shutil.rmtree(out)
    return goodputs


def _cell(goodput: float | None, best: float | None) -> str:
    if goodput is None:
        return "-"
    shown = f"{goodput / 1e6:.1f}"
    return f"**{shown}**" if best and shown == f"{best / 1e6:.1f}" else shown
