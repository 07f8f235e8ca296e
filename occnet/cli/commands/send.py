"""`occnet send`."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

from occnet.cli import options
from occnet.cli.display.reports import HumanDisplay, JsonDisplay
from occnet.cli.options import COUNT, LOSS, RATES, SHARE, SWITCH, TIME
from occnet.cli.parsing import whole_number
from occnet.cli.serving import serve
from occnet.coding.code import Code
from occnet.daemon.send.sender import run_sender
from occnet.daemon.settings import SendSettings
from occnet.errors import UsageError
from occnet.wire.versions import LATEST_VERSION

_DESCRIPTION = """\
Send files and folders, or standard input, to a relay or a receiver. It exits
with 0 once the receiver has verified and stored everything. Run the same
command again to resume."""

_EXAMPLES = """\
examples:
  occnet send report.pdf photos --to relay.example:9000 --key occnet.key
  tar c . | occnet send - --name backup.tar --to 127.0.0.1:9000
  occnet send disk.img --to 127.0.0.1:9000 --netem "loss 20% delay 40ms"
  occnet send outbox --watch --remove-sent --exclude '*.tmp' --to 127.0.0.1:9000
  occnet send maps --to radio:9000,cellular:9000 --copy-to archive:9000
  occnet send logs --to 192.0.2.2:9000 --one-way --rate 50mbit --expect-loss 2%"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PATH... --to HOST:PORT [options]"
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES + options.ENVIRONMENT_NOTE
    parser.add_argument(
        "paths", nargs="+", metavar="PATH", help="a file, a folder, a stream, or - for standard input"
    )
    options.add_next_hops(parser)
    parser.add_argument("--name", help="the name that a single path or a pipe arrives under")
    parser.add_argument(
        "--rate", **RATES, help="the most to send, such as 50mbit, or R,R for each path (default: find it)"
    )
    parser.add_argument("--mtu", metavar="BYTES", type=whole_number, help="the smallest MTU along the chain")
    parser.add_argument(
        "--compress", choices=("auto", "off"), default="auto", help="compress with zstd (default: auto)"
    )
    parser.add_argument("--discard", **SWITCH, help="have the receiver verify the data and store nothing")
    parser.add_argument(
        "--wire", **COUNT, default=LATEST_VERSION, help="the wire version; 1 reaches older nodes one-way"
    )
    options.add_state_dir(parser, "earlier transfers")

    in_use = parser.add_argument_group("folders in use")
    in_use.add_argument(
        "--exclude", metavar="GLOB", action="append", help="leave out what this gitignore pattern matches"
    )
    in_use.add_argument("--keep-going", **SWITCH, help="leave out files that cannot be sent, and exit with 1")
    in_use.add_argument("--watch", **SWITCH, help="keep sending each file of one folder once it is complete")
    in_use.add_argument("--remove-sent", **SWITCH, help="remove each file once the receiver has it")

    one_way = parser.add_argument_group("without a way back")
    one_way.add_argument("--one-way", **SWITCH, help="use no feedback; needs --rate and --expect-loss")
    one_way.add_argument("--expect-loss", **LOSS, help="the loss on each link, such as 10%%")
    one_way.add_argument("--parity", **SHARE, help="what to add for bursts and surprises (default: 3%%)")
    one_way.add_argument(
        "--expect-outage", **TIME, default=0.0, help="the longest gap to ride out, such as 200ms"
    )
    one_way.add_argument("--rounds", **COUNT, default=1, help="send everything this many times (default: 1)")

    options.add_node_options(parser)

    code = parser.add_argument_group("the code")
    code.add_argument(
        "--order", choices=("sweep", "random"), default="sweep", help="the order of chunks (default: sweep)"
    )
    code.add_argument("--k", **COUNT, help="symbols in a block")
    code.add_argument("--aperture", **COUNT, help="symbols in a chunk")
    code.add_argument("--chunks", **COUNT, help="chunks in a block")

    options.add_schedule_start(options.add_shim_options(parser, downstream=True, upstream=False))


def run(arguments: argparse.Namespace) -> int:
    settings = options.build_settings(
        SendSettings,
        arguments,
        source=_source(arguments.paths),
        exclude=tuple(arguments.exclude or ()),
        code=_code(arguments),
        **options.next_hop_settings(arguments),
    )
    being_typed = isinstance(settings.source, int) and os.isatty(settings.source)
    report = (
        JsonDisplay(sys.stdout)
        if arguments.json
        else HumanDisplay(sending=True, bars=not being_typed, ceiling=settings.rate)
    )
    if settings.watch:
        # Imported here so that other senders start sooner.
        from occnet.daemon.send.watch import run_watcher

        return serve(partial(run_watcher, settings), report, one_transfer=False)
    return serve(partial(run_sender, settings), report, one_transfer=True)


def _source(paths: list[str]) -> tuple[Path, ...] | int:
    if "-" not in paths:
        return tuple(map(options.parse_path, paths))
    if len(paths) > 1:
        raise UsageError("standard input cannot be sent together with paths; write ./- for a file named -")
    if sys.__stdin__ is None:
        raise UsageError("standard input is closed")
    return sys.__stdin__.fileno()


def _code(arguments: argparse.Namespace) -> Code | None:
    shape = (arguments.k, arguments.aperture, arguments.chunks)
    if arguments.order == "sweep" and shape == (None, None, None):
        return None
    return Code.choose(arguments.order, *shape)
