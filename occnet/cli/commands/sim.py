"""`occnet sim`: how much capacity a code needs, on the product's own coding classes and without sockets."""

import argparse
import math
import secrets
import sys
from pathlib import Path

from occnet.cli.display import sim_report
from occnet.cli.display.output import print_json
from occnet.cli.options import COUNT, LOSS, RATE, SHARE
from occnet.cli.trials import MAX_SEED, MAX_TRIALS, whole_number, with_progress
from occnet.coding.code import Code
from occnet.errors import UsageError
from occnet.lab.extra import require
from occnet.lab.results import check_picture, check_writable, write_file
from occnet.lab.simulation.estimates import Sample
from occnet.lab.simulation.simulator import Experiment, simulate
from occnet.lab.simulation.traffic import PATTERNS, Emulated, OneInOneOut, Recorded, Traffic
from occnet.limits import MAX_BLOCK_SYMBOLS, MAX_HOPS, MAX_ONE_WAY_LOSS
from occnet.netem.schedules.schedule import read_line
from occnet.netem.spec import parse_netem
from occnet.netem.textfile import shown
from occnet.units import parse_rate, quoted
from occnet.wire.generation import MAX_GENERATION_BLOCKS, MAX_GENERATION_SYMBOLS

_DESCRIPTION = """\
Send one block of k symbols down a line of recoding relays, many times over and
with no feedback. Report the capacity n that the schedule had reached when the
block first decoded, beside the bounds of the paper's Theorems 1 to 4.

One chunk makes a dense code, and aperture * chunks = k a chunked code without
overlap. `--order random` is the paper's scheme.

With --parity, a trial sends a generation instead: several blocks, and then the
outer code's parity, which mends what they lack."""

_EXAMPLES = """\
examples:
  occnet sim --order random --k 1024 --chunks 128 --aperture 16 --hops 2
  occnet sim --hops 8 --netem "loss 20%" --plot sweep.png
  occnet sim --netem "loss 20%" --parity 3% --burst 800 --trials 20
  occnet sim --order random --k 256 --schedule 1.csv 2.csv --csv curve.csv"""

_DEFAULT_HOPS = 4
_DEFAULT_RATE = "50mbit"
# Of the default code, that is about 64 MiB.
_DEFAULT_GENERATION = 12


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES

    add = parser.add_argument_group("the code (defaults as for send)").add_argument
    add("--order", choices=("sweep", "random"), default="sweep", help="the chunk order (default: sweep)")
    add("--k", **COUNT, help="symbols in the block")
    add("--aperture", **COUNT, help="symbols in a chunk")
    add("--chunks", **COUNT, help="chunks in the block")
    add("--expect-loss", **LOSS, help="the loss that the sweep plans for (default: the worst link's)")
    add(
        "--expect-burst",
        type=whole_number(0, MAX_BLOCK_SYMBOLS),
        metavar="N",
        help="the packets lost in a row that the sweep plans for (default: 0)",
    )
    add("--parity", **SHARE, help="the outer code's parity, as a share of the data (default: none)")
    add(
        "--blocks",
        type=whole_number(1, MAX_GENERATION_BLOCKS),
        metavar="N",
        help=f"blocks of data in a trial (default: 1, or {_DEFAULT_GENERATION} with --parity)",
    )

    line = parser.add_argument_group("the line")
    line.add_argument(
        "--hops", type=whole_number(1, MAX_HOPS), metavar="N", help=f"links (default: {_DEFAULT_HOPS})"
    )
    add = line.add_mutually_exclusive_group().add_argument
    add(
        "--traffic",
        choices=tuple(PATTERNS),
        metavar="KIND",
        help=f"without loss: {', '.join(PATTERNS)} (default: the first)",
    )
    add("--netem", metavar="SPEC", help="impair each link as tc-netem would")
    add("--schedule", type=Path, nargs="+", metavar="FILE", help="a schedule, or the records of a line")
    line.add_argument("--rate", **RATE, help=f"each link's pace under --netem (default: {_DEFAULT_RATE})")
    line.add_argument(
        "--burst",
        type=whole_number(0, MAX_GENERATION_SYMBOLS),
        default=0,
        metavar="N",
        help="also lose N packets in a row, on a random link at a random moment",
    )

    add = parser.add_argument_group("the run").add_argument
    add("--trials", type=whole_number(1, MAX_TRIALS), default=100, metavar="N", help="(default: 100)")
    add("--seed", type=whole_number(0, MAX_SEED), metavar="N", help="repeat a run (default: a new one)")
    add("--check", action="store_true", help="verify each trial against galois (slow)")
    add(
        "--epsilon",
        type=_probability,
        default=0.01,
        metavar="P",
        help="failure chance in the bounds (default: 0.01)",
    )
    add("--json", action="store_true", help="print JSON objects, one to a line, the result last")
    add("--csv", type=Path, metavar="FILE|-", help="write the probability of decoding against n")
    add("--plot", type=Path, metavar="FILE", help="draw the same, as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> int:
    experiment = _experiment(arguments)
    csv_is_printed = arguments.csv == Path("-")
    if csv_is_printed and arguments.json:
        raise UsageError("--json and --csv - would both print; give --csv a file")
    if arguments.csv and not csv_is_printed:
        _check_is_no_input(arguments.csv, arguments.schedule or [])
        check_writable(arguments.csv)
    if arguments.plot:
        check_picture(arguments.plot)
        require("matplotlib", "--plot")
    if arguments.check:
        require("galois", "--check")
        if experiment.symbols > MAX_BLOCK_SYMBOLS:
            raise UsageError(f"--check takes at most {MAX_BLOCK_SYMBOLS} symbols; lower --blocks or --k")

    seed = _seed(arguments.seed, experiment.traffic)
    trials = simulate(experiment, arguments.trials, seed, check=arguments.check)
    sample = Sample(with_progress(trials, arguments.trials, "simulating", as_json=arguments.json))
    report = sim_report.SimulationResult(
        experiment, sample, seed, arguments.epsilon, arguments.check, arguments.netem
    )

    if arguments.json:
        print_json("result", **report.fields())
    else:
        print(report.text(), file=sys.stderr if csv_is_printed else sys.stdout)
    if csv_is_printed:
        print(report.csv(), end="")
    elif arguments.csv:
        write_file(arguments.csv, report.csv().encode())
    if arguments.plot:
        from occnet.lab.plots.charts import decoding_chart, save

        save(decoding_chart(sample, experiment.symbols, "\n".join(report.heading())), arguments.plot)
    return 0


def _experiment(arguments: argparse.Namespace) -> Experiment:
    code = Code.choose(arguments.order, arguments.k, arguments.aperture, arguments.chunks)
    traffic = _traffic(arguments)
    # Two digits, so that measuring `loss 20%` gives what a user would have typed.
    loss = min(float(f"{traffic.loss():.2g}"), MAX_ONE_WAY_LOSS)
    parity = arguments.parity or 0.0
    usual = 1 if arguments.parity is None else min(_DEFAULT_GENERATION, MAX_GENERATION_SYMBOLS // code.k)
    generation = arguments.blocks or usual, parity, arguments.burst
    if code.order == "random":
        if arguments.expect_loss is not None or arguments.expect_burst is not None:
            raise UsageError(
                "--expect-loss and --expect-burst are for the sweep; the random order fills every slot"
            )
        return Experiment(code, traffic, 0.0, 0, *generation)
    if arguments.expect_loss is not None:
        loss = arguments.expect_loss
        if loss > MAX_ONE_WAY_LOSS:
            raise UsageError(f"--expect-loss can be at most {MAX_ONE_WAY_LOSS:.0%}")
    return Experiment(code, traffic, loss, arguments.expect_burst or 0, *generation)


def _traffic(arguments: argparse.Namespace) -> Traffic:
    if arguments.rate is not None and arguments.netem is None:
        raise UsageError("--rate needs --netem; other traffic sets its own pace")
    if arguments.schedule:
        recorded = Recorded(read_line(arguments.schedule))
        if arguments.hops not in (None, recorded.hops):
            raise UsageError(f"--hops is {arguments.hops}, but the schedule's last link is {recorded.hops}")
        return recorded
    hops = arguments.hops or _DEFAULT_HOPS
    if arguments.netem is not None:
        rate = arguments.rate or parse_rate(_DEFAULT_RATE)
        return Emulated(hops, parse_netem(arguments.netem), rate)
    return PATTERNS[arguments.traffic or OneInOneOut.name](hops)


def _seed(given: int | None, traffic: Traffic) -> int:
    if given is None and isinstance(traffic, Emulated):
        given = traffic.spec.seed
    return secrets.randbelow(1_000_000) if given is None else given


def _check_is_no_input(path: Path, inputs: list[Path]) -> None:
    if path.exists() and any(map(path.samefile, inputs)):
        raise UsageError(f"--csv would overwrite the schedule {shown(path)}")


def _probability(text: str) -> float:
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not a probability between 0 and 1, like 0.01")
    return value
