"""The `occnet` command: picks a command, runs it, and turns whatever goes wrong into one line.

Each command is a module of `commands` with `configure(parser)` and `run(arguments) -> int`. Only the
chosen one is imported, because imports are most of the time that a small transfer takes.
"""

import argparse
import atexit
import gc
import importlib
import itertools
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from types import ModuleType

from occnet.cli.display.output import abandon, complain, write_json
from occnet.cli.parsing import Parser, is_switched_on, name_variables, setting_of
from occnet.errors import OccnetError, UsageError

COMMANDS = {
    "send": "send files, folders or a pipe",
    "relay": "recode packets and pass them on",
    "recv": "receive transfers into a folder or a pipe",
    "tunnel": "carry any program's TCP or UDP traffic",
    "keygen": "make the keys that seal and encrypt transfers",
    "demo": "send a file over a lossy chain on this machine",
    "bench": "measure the goodput of a chain",
    "sim": "simulate a code, without sockets",
    "figures": "redraw the paper's figures",
    "schedule": "make a schedule from recordings of real links",
    "capacity": "give the exact capacity of a schedule",
    "completion": "print a shell's completion script",
}
DAEMONS = ("send", "relay", "recv", "tunnel")

_DESCRIPTION = """\
Move files, or any program's traffic, over UDP through a chain of lossy relays.
Each relay recodes, so the chain carries what its worst link carries, however
many links it has."""

_EXAMPLES = """\
examples:
  occnet demo

  occnet recv --listen 127.0.0.1:9002 --out inbox
  occnet relay --listen 127.0.0.1:9001 --to 127.0.0.1:9002
  occnet send photos --to 127.0.0.1:9001

`occnet COMMAND --help` describes a command."""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    _prepare_process()
    status = 1
    try:
        status = _run(words)
        sys.stdout.flush()
    except UsageError as error:
        status = 2
        _report_failure(str(error), words)
    except (Exception, KeyboardInterrupt, BaseExceptionGroup) as error:
        if sys.flags.dev_mode:
            raise
        status = 1
        _report_failure(_describe(error), words)
    _abandon_broken_streams()
    if argv is None and words[:1] == ["send"] and not sys.flags.dev_mode:
        atexit.register(_exit_at_once, status)
    return status


def top_parser(*, with_options: bool = False) -> Parser:
    """The parser of `occnet` itself. Giving the commands their options means importing them all."""
    parser = Parser(prog="occnet", description=_DESCRIPTION, epilog=_EXAMPLES)
    parser.add_argument(
        "--version", action="store_true", help="show the version, the kernel and the wire versions"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if with_options:
            _import_command(name).configure(command)
    return parser


def _run(words: list[str]) -> int:
    try:
        if not words or words[0] not in COMMANDS:
            return _run_without_command(words)
        command, parser = _import_command(words[0]), Parser(prog=f"occnet {words[0]}")
        command.configure(parser)
        arguments = (parser.parse_with_environment if words[0] in DAEMONS else parser.parse)(words[1:])
    except SystemExit:  # how argparse ends --help
        return 0
    return _run_command(command, arguments)


def _run_command(command: ModuleType, arguments: argparse.Namespace) -> int:
    try:
        return int(command.run(arguments))
    except UsageError as error:
        raise UsageError(name_variables(str(error), getattr(arguments, "from_environment", []))) from None


def _run_without_command(words: list[str]) -> int:
    if words and not words[0].startswith("-"):
        import difflib

        near = difflib.get_close_matches(words[0], COMMANDS, n=1, cutoff=0.5)
        hint = f"did you mean {near[0]}?" if near else "see `occnet --help`"
        raise UsageError(f"unknown command {words[0]!r}; {hint}")
    parser = top_parser()
    if not parser.parse(words[:1]).version:
        parser.print_help(sys.stderr)
        return 2
    print(_version())
    return 0


def _import_command(name: str) -> ModuleType:
    # Imports make many objects and no garbage, so collecting during them, or scanning them later, is waste.
    gc.disable()
    try:
        return importlib.import_module(f"occnet.cli.commands.{name}")
    finally:
        gc.freeze()
        gc.enable()


def _version() -> str:
    from occnet.coding.kernel import KERNEL
    from occnet.version import VERSION
    from occnet.wire.versions import VERSIONS

    return f"occnet {VERSION} ({KERNEL.name} kernel), wire versions {', '.join(map(str, VERSIONS))}"


def _prepare_process() -> None:
    # Nothing here uses BLAS, whose thread pool is slow to start and spins on a core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # In order, so that each takes the closed descriptor's number before a socket or a file can.
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def _describe(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    match error:
        case OccnetError():
            return str(error)
        case KeyboardInterrupt():
            return "interrupted"
        case MemoryError():
            return "out of memory"
        case BrokenPipeError():
            return "the output was closed"
        case OSError():
            reason = error.strerror or str(error)
            return f"{error.filename}: {reason}" if error.filename else reason
    return f"internal error, {error!r}; run with PYTHONDEVMODE=1 for a traceback to report"


def _report_failure(reason: str, words: list[str]) -> None:
    """Works from the bare words, because the failure may be that they do not parse."""
    command, flags = words[0] if words else "", list(itertools.takewhile("--".__ne__, words))
    as_json = "--json" in flags or (command in DAEMONS and is_switched_on("--json"))
    stream = sys.stderr if command == "recv" and _destination(flags) == "-" else sys.stdout
    if not (as_json and stream is sys.stderr):
        complain(reason)
    if as_json:
        from dataclasses import asdict

        from occnet.events import Failed

        with suppress(OSError):
            write_json(stream, "failed", asdict(Failed(reason=reason)))


def _destination(flags: list[str]) -> str:
    words = [part for word in flags for part in word.split("=", 1)]
    given = [value for flag, value in itertools.pairwise(words) if flag == "--out"]
    return given[-1] if given else setting_of("--out")


def _exit_at_once(status: int) -> None:
    """A sender has closed all that it opened, and scripts would wait while Python takes its modules apart."""
    _abandon_broken_streams()
    os._exit(status)


def _abandon_broken_streams() -> None:
    """Python flushes them again as it exits, and would complain and change the exit status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            abandon(stream)
