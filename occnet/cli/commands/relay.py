"""`occnet relay`."""

import argparse
import sys
from functools import partial

from occnet.cli import options
from occnet.cli.display.reports import HumanDisplay, JsonDisplay
from occnet.cli.options import LOSS, RATES
from occnet.cli.serving import serve
from occnet.daemon.relay import run_relay
from occnet.daemon.settings import RelaySettings

_DESCRIPTION = """\
Recode packets as they come and pass them on, transfer after transfer, until
stopped. A relay stores nothing on disk, and its key cannot read the data."""

_EXAMPLES = """\
examples:
  occnet relay --listen 0.0.0.0:9000 --to next.example:9000 --key relay.key
  occnet relay --listen 127.0.0.1:9001 --to a:9000,b:9000 --copy-to c:9000
  occnet relay --listen 127.0.0.1:9001 --to 127.0.0.1:9002 --netem "loss 20%\""""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --listen HOST:PORT --to HOST:PORT [options]"
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES + options.ENVIRONMENT_NOTE
    options.add_listen(parser)
    options.add_next_hops(parser)
    parser.add_argument(
        "--rate", **RATES, help="the most to send on a next link, or R,R for each (default: the sender's)"
    )
    parser.add_argument("--expect-loss", **LOSS, help="the loss on the next link (default: the sender's)")
    options.add_memory(parser)
    parser.add_argument(
        "--no-recode", dest="recode", action="store_false", help="forward packets unchanged, for comparison"
    )
    options.add_node_options(parser)
    experiments = options.add_shim_options(parser, downstream=True, upstream=True)
    options.add_schedule_start(experiments)
    options.add_record_arrivals(experiments)


def run(arguments: argparse.Namespace) -> int:
    settings = options.build_settings(RelaySettings, arguments, **options.next_hop_settings(arguments))
    report = JsonDisplay(sys.stdout) if arguments.json else HumanDisplay(bars=False)
    return serve(partial(run_relay, settings), report, one_transfer=False)
