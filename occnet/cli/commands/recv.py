"""`occnet recv`."""

import argparse
import sys
from functools import partial
from pathlib import Path

from occnet.cli import options
from occnet.cli.display.reports import HumanDisplay, JsonDisplay
from occnet.cli.options import SIZE, SWITCH
from occnet.cli.serving import serve
from occnet.daemon.receive.receiver import run_receiver
from occnet.daemon.settings import ReceiveSettings
from occnet.errors import UsageError

_DESCRIPTION = """\
Receive transfer after transfer into a folder, or one transfer into a pipe. A
file gets its name only once it has been verified and is safely on disk."""

_EXAMPLES = """\
examples:
  occnet recv --listen 0.0.0.0:9000 --out inbox --key occnet.key
  occnet recv --listen 127.0.0.1:9000 --out . --once
  occnet recv --listen 127.0.0.1:9000 --out - | tar x"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --listen HOST:PORT --out DIR [options]"
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES + options.ENVIRONMENT_NOTE
    options.add_listen(parser)
    parser.add_argument("--out", metavar="DIR", help="the folder to store in, or - for standard output")
    parser.add_argument("--discard", **SWITCH, help="verify and store nothing, instead of --out")
    parser.add_argument("--once", **SWITCH, help="exit after one transfer")
    parser.add_argument("--overwrite", **SWITCH, help="replace files that exist and differ")
    parser.add_argument("--backup", **SWITCH, help="with --overwrite, keep a replaced file as NAME.~N~")
    parser.add_argument("--salvage", **SWITCH, help="when a transfer fails, deliver the files that are whole")
    parser.add_argument("--max-size", **SIZE, help="refuse larger transfers, such as 10GiB")
    options.add_memory(parser)
    options.add_state_dir(parser, "keyed transfers, to refuse replays")
    options.add_node_options(parser)
    options.add_record_arrivals(options.add_shim_options(parser, downstream=False, upstream=True))


def run(arguments: argparse.Namespace) -> int:
    settings = options.build_settings(ReceiveSettings, arguments, out=_destination(arguments))
    piped = isinstance(settings.out, int)
    report = JsonDisplay(sys.stderr if piped else sys.stdout) if arguments.json else HumanDisplay()
    return serve(partial(run_receiver, settings), report, one_transfer=settings.once or piped)


def _destination(arguments: argparse.Namespace) -> Path | int | None:
    out, discard = arguments.out, arguments.discard
    if out is not None and discard:
        out_is_flag, discard_is_flag = (
            flag not in arguments.from_environment for flag in ("--out", "--discard")
        )
        if out_is_flag == discard_is_flag:
            raise UsageError("give --out or --discard, not both")
        discard = discard_is_flag
    if discard:
        return None
    if out is None:
        raise UsageError("--out DIR is required; --out - writes to standard output")
    if out != "-":
        return options.parse_path(out)
    if sys.__stdout__ is None:
        raise UsageError("standard output is closed")
    if sys.__stdout__.isatty():
        raise UsageError("--out - would write raw data to this terminal; redirect it or pipe it to a command")
    return sys.__stdout__.fileno()
