"""`occnet completion`. The script is made from the parsers themselves, so it cannot fall behind them."""

import argparse

_DESCRIPTION = "Print a script that completes occnet's commands, options and paths."

_EXAMPLES = """\
examples:
  occnet completion bash > ~/.local/share/bash-completion/completions/occnet
  occnet completion zsh > ~/.zfunc/_occnet    # any folder in $fpath"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES
    parser.add_argument("shell", choices=("bash", "zsh"), help="the shell to write it for")


def run(arguments: argparse.Namespace) -> int:
    import shtab

    from occnet.cli.main import top_parser

    parser = top_parser(with_options=True)
    completers = {"FILE": shtab.FILE, "PATH": shtab.FILE, "DIR": shtab.DIRECTORY}
    for action in parser.every_action():
        if action.metavar in completers:
            vars(action)["complete"] = completers[str(action.metavar)]
    print(shtab.complete(parser, arguments.shell))
    return 0
