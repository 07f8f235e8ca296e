"""`occnet tunnel entry` and `occnet tunnel exit`."""

import argparse
import resource
import sys
from contextlib import suppress
from functools import partial

from occnet.cli import options
from occnet.cli.display.reports import HumanDisplay, JsonDisplay
from occnet.cli.options import COUNT, LOSS, RATE, RATES, SWITCH, TIME
from occnet.cli.serving import Daemon, serve
from occnet.daemon.settings import EntrySettings, ExitSettings, rate_settings
from occnet.daemon.tunnel.entry import run_entry
from occnet.daemon.tunnel.exit import run_exit
from occnet.errors import UsageError

_DESCRIPTION = """\
Carry any program's TCP or UDP traffic through the chain. Programs connect to
the entry, and the exit connects to the server for them. Ordinary relays stand
between the two, and need no further options."""

_ENTRY_DESCRIPTION = "Accept connections or datagrams, and carry them to the tunnel's exit."
_EXIT_DESCRIPTION = "Pass what comes through a tunnel on to one address, and carry the answers back."

_EXAMPLES = """\
examples:
  occnet tunnel exit --listen 0.0.0.0:9000 --connect tcp:127.0.0.1:22 \\
      --key occnet.key
  occnet tunnel entry --accept tcp:127.0.0.1:2222 --to relay.example:9000 \\
      --key occnet.key
  ssh -p 2222 127.0.0.1"""

_ENTRY_EXAMPLES = """\
examples:
  occnet tunnel entry --accept tcp:127.0.0.1:2222 --to 127.0.0.1:9001
  occnet tunnel entry --accept udp:127.0.0.1:5514 --to diode.example:9000 \\
      --one-way --rate 10mbit --expect-loss 5% --key occnet.key"""

_EXIT_EXAMPLES = """\
examples:
  occnet tunnel exit --listen 127.0.0.1:9002 --connect tcp:127.0.0.1:22
  occnet tunnel exit --listen 0.0.0.0:9000 --connect udp:127.0.0.1:514 \\
      --key occnet.key"""

_SERVICE = "tcp|udp:HOST:PORT"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s entry|exit [options]"
    parser.description, parser.epilog = _DESCRIPTION, _EXAMPLES
    ends = parser.add_subparsers(title="ends", dest="end", metavar="END", prog=parser.prog)
    _configure_entry(ends.add_parser("entry", help="the end at which programs connect"))
    _configure_exit(ends.add_parser("exit", help="the end that connects to the server"))


def _configure_entry(parser: argparse.ArgumentParser) -> None:
    parser.usage = f"%(prog)s --accept {_SERVICE} --to HOST:PORT [...]"
    parser.description, parser.epilog = _ENTRY_DESCRIPTION, _ENTRY_EXAMPLES + options.ENVIRONMENT_NOTE
    parser.set_defaults(end="entry")
    parser.add_argument(
        "--accept", metavar=_SERVICE, help="where programs connect; beyond loopback, give --insecure"
    )
    options.add_to(parser, "the next relay, or the exit; A,B for several paths")
    parser.add_argument("--rate", **RATES, help="the most to send on each link, or R,R for each path")
    parser.add_argument("--one-way", **SWITCH, help="expect nothing back; needs --rate and --expect-loss")
    parser.add_argument("--expect-loss", **LOSS, help="the loss on each link")
    parser.add_argument("--latency", **TIME, help="UDP: keep the order, and wait this long for a datagram")
    parser.add_argument("--mtu", **COUNT, help="the chain's smallest MTU (default: found, up to 1500)")
    options.add_memory(parser, "buffers")
    options.add_state_dir(parser, "the time of the last one-way start")
    options.add_node_options(parser, "reset connections after this long without an answer")
    options.add_shim_options(parser, downstream=True, upstream=False)


def _configure_exit(parser: argparse.ArgumentParser) -> None:
    parser.usage = f"%(prog)s --connect {_SERVICE} --listen HOST:PORT [...]"
    parser.description, parser.epilog = _EXIT_DESCRIPTION, _EXIT_EXAMPLES + options.ENVIRONMENT_NOTE
    parser.set_defaults(end="exit")
    parser.add_argument("--connect", metavar=_SERVICE, help="the one address that the tunnel leads to")
    options.add_listen(parser)
    parser.add_argument("--rate", **RATE, help="the most to send on each link towards the entry")
    options.add_memory(parser, "buffers")
    options.add_state_dir(parser, "one-way tunnels, to refuse replays")
    options.add_node_options(parser, "reset connections after this long without an answer")
    options.add_shim_options(parser, downstream=False, upstream=True)


def run(arguments: argparse.Namespace) -> int:
    daemon: Daemon
    if arguments.end == "entry":
        accept = _required(arguments.accept, "--accept")
        rates = rate_settings(arguments.rate or ())
        settings = options.build_settings(EntrySettings, arguments, copy_to=(), **rates)
        daemon = partial(run_entry, accept, settings)
    elif arguments.end == "exit":
        connect = _required(arguments.connect, "--connect")
        daemon = partial(run_exit, connect, options.build_settings(ExitSettings, arguments))
    else:
        raise UsageError("say which end: `occnet tunnel entry` or `occnet tunnel exit`")
    _allow_many_sockets()
    report = JsonDisplay(sys.stdout) if arguments.json else HumanDisplay(bars=False)
    return serve(daemon, report, one_transfer=False)


def _required(service: str | None, option: str) -> str:
    if service is None:
        raise UsageError(f"{option} tcp:HOST:PORT or udp:HOST:PORT is required")
    return service


def _allow_many_sockets() -> None:
    """The usual soft limit is 1,024 descriptors, which is less than the limit of connections needs."""
    with suppress(ValueError, OSError):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
