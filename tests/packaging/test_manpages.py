from occnet.cli.main import COMMANDS, top_parser
from tools.manpages import pages


def test_each_command_has_a_page_with_every_option_and_its_examples():
    written = {name: page.replace(r"\-", "-") for name, page in pages().items()}
    assert written.keys() == {"occnet.1", *(f"occnet-{name}.1" for name in COMMANDS)}
    for name, parser in top_parser(with_options=True).commands().items():
        page = written[f"occnet-{name}.1"]
        flags = {flag for action in parser.every_action() for flag in action.option_strings} - {
            "-h",
            "--help",
        }
        assert [flag for flag in flags if rf"\fB{flag}\fR" not in page] == []
        assert f".EX\n  occnet {name}" in page
