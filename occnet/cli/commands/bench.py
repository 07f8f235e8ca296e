"""`occnet bench`: wall-clock throughput, over a sweep of lines and codes."""

import argparse
import csv
import io
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from occnet.cli.display.output import complain, print_json
from occnet.cli.options import parse_path
from occnet.cli.parsing import checked, whole_number
from occnet.coding.code import Code
from occnet.errors import OccnetError, UsageError
from occnet.lab.extra import require
from occnet.lab.results import check_picture, check_writable, write_file
from occnet.lab.testbed import bench
from occnet.lab.testbed.bench import Case, Run, Setup
from occnet.lab.testbed.capacities import mean_loss
from occnet.lab.testbed.scheduled_line import ScheduledLine
from occnet.lab.testbed.topology import Topology
from occnet.lab.testbed.topology_file import read_topology
from occnet.limits import MAX_HOPS
from occnet.units import parse_loss, parse_rate, parse_size, parse_time

T = TypeVar("T")

_DESCRIPTION = """\
Measure goodput: file bits over the time from starting the sender until the file
has been verified. The line, or the topology in a file, is local processes with
lossy shims, or containers; or measure a chain of your own. Options that take a
LIST are swept in every combination."""

_EXAMPLES = """\
examples:
  occnet bench
  occnet bench --hops 1,2,4,8 --loss 2%,20% --csv runs.csv --plot runs.png
  occnet bench --one-way --aperture 32,128,512
  occnet bench --topology examples/diamond.toml
  occnet bench --to relay.example:9000 --key occnet.key --size 100MiB"""

_DEFAULT_RATE = 50e6
_DEFAULT_SIZE = 32 << 20
_ROW = "{:>4} {:>5} {:<15} {:>7} {:>13} {:>7} {:>8} {:>6} {:>7}"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description, parser.epilog = _DESCRIPTION, _EXAMPLES
    add, path, numbers = parser.add_argument, checked(parse_path), _list_of(whole_number)
    add("--hops", type=numbers, metavar="LIST", help="links in the line (default: 4)")
    add("--loss", type=_list_of(parse_loss), metavar="LIST", help="on each link, each way (default: 20%%)")
    add("--topology", type=path, metavar="FILE", help="these nodes and links, instead of a line")
    add(
        "--order",
        type=_list_of(str),
        default=["sweep"],
        metavar="LIST",
        help="sweep, random (default: sweep)",
    )
    add("--k", type=numbers, default=[None], metavar="LIST", help="symbols in a block")
    add("--aperture", type=numbers, default=[None], metavar="LIST", help="symbols in a chunk")
    add("--chunks", type=numbers, default=[None], metavar="LIST", help="chunks in a block")
    add("--one-way", action="store_true", help="send without feedback")
    add(
        "--rate",
        type=checked(_rate),
        metavar="RATE",
        help="of each link, or `none` (default: 50mbit; --to, --topology: none)",
    )
    add(
        "--size",
        type=checked(parse_size),
        metavar="SIZE",
        help="of a transfer (default: 32MiB, or half of what a schedule can carry)",
    )
    add("--repeat", type=checked(whole_number), default=3, metavar="N", help="runs of each case (default: 3)")
    add("--timeout", type=checked(parse_time), default=15.0, metavar="TIME", help="of a stall (default: 15s)")
    add("--compose", action="store_true", help="run the line on containers, from the image occnet:local")
    add("--to", metavar="HOST:PORT", help="measure a standing chain; its receiver stores nothing")
    add("--key", type=path, metavar="FILE", help="that chain's endpoint key")
    add("--json", action="store_true", help="print one JSON object for each case")
    add("--csv", type=path, metavar="FILE", help="also write the results as CSV")
    add("--plot", type=path, metavar="FILE", help="also draw them, as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    topology = read_topology(arguments.topology) if arguments.topology else None
    rate = (
        (arguments.rate or None) if arguments.to or topology or arguments.rate is not None else _DEFAULT_RATE
    )
    if arguments.one_way and not rate:
        raise UsageError("--one-way needs --rate")
    scheduled = ScheduledLine(topology.schedules) if topology and topology.schedules else None
    size = scheduled.sample_size(arguments.size) if scheduled else arguments.size
    setup = Setup(
        _DEFAULT_SIZE if size is None else size,
        rate,
        arguments.one_way,
        arguments.timeout,
        topology,
        scheduled,
    )
    lines = arguments.hops or [4], arguments.loss or [0.2]
    if topology:
        lines = [topology.longest_path], [_worst_loss(topology, scheduled)]
    codes = arguments.order, arguments.k, arguments.aperture, arguments.chunks
    for code in itertools.product(*codes):
        Code.choose(*code)
    measure: Callable[[Case, Setup], Run] = (
        bench.run_on_containers if arguments.compose else bench.run_locally
    )
    if arguments.to:
        measure = partial(bench.run_on_chain, to=arguments.to, key=arguments.key)
    if not arguments.json:
        print(_ROW.format("hops", "loss", "code", "Mbit/s", "range", "min-cut", "overhead", "CPU s", "MiB"))
    rows = []
    for case in itertools.starmap(Case, itertools.product(*lines, *codes)):
        rows.append(_repeat(measure, case, setup, arguments))
        print_json("result", **rows[-1]) if arguments.json else print(_table_row(rows[-1]), flush=True)
    if not arguments.json:
        print("\nCPU and memory are the busiest node's; --json and --csv give each node's.")
        if scheduled:
            print("Time counts from the schedule's start, and the min-cut is its capacity in that time.")
    _write_files(rows, arguments.csv, arguments.plot)
    return int(any(row["failures"] for row in rows))


def _check(arguments: argparse.Namespace) -> None:
    if arguments.to and (arguments.hops or arguments.loss or arguments.compose or arguments.one_way):
        raise UsageError(
            "--to measures a chain as it is, with feedback: no --hops, --loss, --compose or --one-way"
        )
    if arguments.topology and (arguments.hops or arguments.loss or arguments.to):
        raise UsageError("--topology says what the links are: no --hops, --loss or --to")
    if arguments.key and not arguments.to:
        raise UsageError("--key is for the chain that --to names")
    if not all(1 <= hops <= MAX_HOPS for hops in arguments.hops or ()):
        raise UsageError(f"--hops must be from 1 to {MAX_HOPS}")
    if arguments.repeat < 1:
        raise UsageError("--repeat must be at least 1")
    if arguments.csv:
        check_writable(arguments.csv)
    if arguments.plot:
        check_picture(arguments.plot)
        require("matplotlib", "--plot")


def _worst_loss(topology: Topology, scheduled: ScheduledLine | None) -> float:
    return max(
        scheduled.worst_loss if scheduled else 0.0,
        *(mean_loss(link.forward.netem) for link in topology.links),
    )


def _repeat(
    measure: Callable[[Case, Setup], Run], case: Case, setup: Setup, arguments: argparse.Namespace
) -> dict[str, Any]:
    runs, failures = [], []
    for _ in range(arguments.repeat):
        try:
            runs.append(measure(case, setup))
        except OccnetError as error:
            if not runs and (arguments.to or arguments.compose):
                raise  # the line itself is not there, so further cases would fare no better
            failures.append(str(error))
            complain(f"a run failed: {error}")
    return bench.summarise(case, setup, runs, failures, standing=bool(arguments.to))


def _table_row(row: dict[str, Any]) -> str:
    def shown(value: float | None, form: str, unit: float = 1) -> str:
        return "-" if value is None else format(value / unit, form)

    code = "/".join(str(row[name] or "-") for name in ("k", "aperture", "chunks")).removesuffix("-/-/-")
    return _ROW.format(
        row["hops"],
        f"{row['loss']:.0%}" if round(row["loss"], 2) == row["loss"] else f"{row['loss']:.1%}",
        f"{row['order']} {code}",
        shown(row["goodput_bps"], ".1f", 1e6),
        f"{shown(row['goodput_min_bps'], '.1f', 1e6)}-{shown(row['goodput_max_bps'], '.1f', 1e6)}",
        shown(row["share_of_min_cut"], ".0%"),
        shown(row["overhead"], ".1%"),
        shown(max(row["cpu_seconds"], default=None), ".1f"),
        shown(max(row["peak_memory_bytes"], default=None), ".0f", 1 << 20),
    )


def _write_files(rows: list[dict[str, Any]], table: Path | None, plot: Path | None) -> None:
    if table:
        text = io.StringIO()
        writer = csv.writer(text)
        # A failure's reason may come from the network, and a spreadsheet could take it for a formula.
        columns = [name for name in rows[0] if name != "failure"]
        writer.writerow(columns)
        for row in rows:
            cells = (row[name] for name in columns)
            writer.writerow(" ".join(map(str, cell)) if isinstance(cell, list) else cell for cell in cells)
        write_file(table, text.getvalue().encode())
    if plot:
        from occnet.lab.plots.bench_chart import sweep_chart
        from occnet.lab.plots.charts import save

        save(sweep_chart(rows), plot)


def _rate(text: str) -> float:
    return 0.0 if text == "none" else parse_rate(text)


def _list_of(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    return checked(lambda text: [parse(part.strip()) for part in text.split(",")])
