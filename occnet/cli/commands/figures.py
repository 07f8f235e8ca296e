"""`occnet figures`: the paper's figures and ours, from fresh trials."""

import argparse
from pathlib import Path

from occnet.cli.display.output import print_json
from occnet.cli.trials import MAX_SEED, MAX_TRIALS, whole_number, with_progress
from occnet.errors import UsageError
from occnet.lab.extra import require
from occnet.lab.results import PICTURE_FORMATS, check_writable
from occnet.lab.simulation.estimates import Sample
from occnet.lab.simulation.simulator import Experiment, simulate
from occnet.netem.textfile import shown

_NAMES = ("chunks", "figure2", "figure3", "efficiency", "outage")

_DESCRIPTION = """\
Simulate and draw five pictures, in a few minutes. Needs matplotlib.

  figure2     the paper's Figure 2: dense, chunked and overlapped, on 4 links
  figure3     the paper's Figure 3: aperture 16, each overlap, 1 and 2 links
  efficiency  the paper's order and the sweep, against the length of the line
  outage      success against an outage's length, with and without parity
  chunks      how chunks overlap"""

_EXAMPLES = """\
examples:
  occnet figures
  occnet figures --only figure3 --format pdf --trials 2000"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("--only", choices=_NAMES, action="append", metavar="PICTURE", help="draw just this; may be repeated")
    add(
        "--out",
        type=Path,
        default=Path("figures"),
        metavar="DIR",
        help="where to put them (default: figures)",
    )
    add("--format", choices=PICTURE_FORMATS, default="png", help="(default: png)")
    add(
        "--trials",
        type=whole_number(1, MAX_TRIALS),
        default=400,
        metavar="N",
        help="for each of the paper's curves; a point of the others gets a twentieth (default: 400)",
    )
    add("--seed", type=whole_number(0, MAX_SEED), default=1, metavar="N", help="(default: 1)")
    add("--json", action="store_true", help="print each picture's path and means as a JSON object")


def run(arguments: argparse.Namespace) -> int:
    require("matplotlib", "drawing")
    from occnet.lab.plots.charts import save
    from occnet.lab.plots.figures import pictures

    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"cannot make the directory {shown(arguments.out)}: {error.strerror}") from None
    wanted = {
        arguments.out / f"{one.name}.{arguments.format}": one
        for one in pictures(arguments.trials)
        if one.name in (arguments.only or _NAMES)
    }
    for path in wanted:
        check_writable(path)

    for path, picture in wanted.items():
        outcomes: dict[Experiment, list[int | None]] = {experiment: [] for experiment in picture.trials}
        trials = (
            (experiment, needed)
            for experiment, count in picture.trials.items()
            for needed in simulate(experiment, count, arguments.seed)
        )
        total = sum(picture.trials.values())
        for experiment, needed in with_progress(trials, total, picture.name, as_json=arguments.json):
            outcomes[experiment].append(needed)
        samples = {experiment: Sample(found) for experiment, found in outcomes.items()}
        save(picture.draw(samples), path)
        if arguments.json:
            print_json("figure", path=str(path), results=[_summary(*pair) for pair in samples.items()])
        else:
            print(shown(path), flush=True)
    return 0


def _summary(experiment: Experiment, sample: Sample) -> dict[str, object]:
    return {
        **vars(experiment.code),
        "hops": experiment.traffic.hops,
        **{name: getattr(experiment, name) for name in ("blocks", "parity", "burst")},
        "trials": sample.trials,
        "decoded": sample.decoded,
        "capacity_mean": sample.mean().value,
    }
