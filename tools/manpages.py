"""Writes a man page for `occnet` and for each of its commands: python -m tools.manpages FOLDER"""

import sys
from pathlib import Path

from argparse_manpage.manpage import Manpage

from occnet.cli.main import COMMANDS, top_parser
from occnet.cli.parsing import Parser
from occnet.version import VERSION

_SUMMARY = "move files and traffic over UDP through lossy relays"


def pages() -> dict[str, str]:
    """By file name."""
    commands = top_parser(with_options=True).commands()
    overview = top_parser()
    for name, command in overview.commands().items():
        command.usage = commands[name].format_usage().removeprefix("usage: ").replace("%", "%%")
    parsers = {"occnet": (overview, _SUMMARY)}
    parsers |= {f"occnet-{name}": (commands[name], summary) for name, summary in COMMANDS.items()}
    return {
        f"{name}.1": _page(name, parser, summary, others=[other for other in parsers if other != name])
        for name, (parser, summary) in parsers.items()
    }


def _page(name: str, parser: Parser, summary: str, others: list[str]) -> str:
    examples = _take_examples(parser)
    page = Manpage(parser, format="single-commands-section")
    page.prog, page.description, page.source, page.manual = (
        name,
        summary,
        f"occnet {VERSION}",
        "User Commands",
    )
    page.add_section("examples", "=", "\n.PP\n".join(examples))
    page.add_section("see also", "=", ",\n".join(f".BR {other} (1)" for other in others))
    return str(page)


def _take_examples(parser: Parser) -> list[str]:
    """The library would run an epilog's lines together, so its paragraphs get a section of their own."""
    paragraphs = (parser.epilog or "").removeprefix("examples:\n").split("\n\n")
    parser.epilog = None
    escaped = (
        text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq") for text in paragraphs if text
    )
    own = [f".EX\n{text}\n.EE" if text.startswith(" ") else text for text in escaped]
    return list(
        dict.fromkeys(own + [text for inner in parser.commands().values() for text in _take_examples(inner)])
    )


def main(folder: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, page in pages().items():
        Path(folder, name).write_text(page)


if __name__ == "__main__":
    main(*sys.argv[1:])
