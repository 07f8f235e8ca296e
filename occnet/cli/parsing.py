"""An argument parser whose errors are exceptions, and whose options can come from the environment.

`--one-way` is OCCNET_ONE_WAY. A variable is read only when its flag is absent, and an empty one is unset.
That of a repeatable flag holds one value to a line.
"""

import argparse
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

from occnet.errors import UsageError

_Value = TypeVar("_Value")

_YES = ("1", "true", "yes", "on")
_NO = ("0", "false", "no", "off")
_ABSENT = object()


class Parser(argparse.ArgumentParser):
    """Raises UsageError where argparse would print and exit."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that worked once would have to work for ever.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(message.removeprefix("argument "))

    def options(self) -> dict[str, argparse.Action]:
        """By long flag, without --help."""
        return {
            action.option_strings[-1]: action
            for action in self._actions
            if action.option_strings and action.dest != "help"
        }

    def commands(self) -> dict[str, "Parser"]:
        """The parsers of its subcommands, by name."""
        return next((action.choices for action in self._actions if isinstance(action.choices, dict)), {})

    def every_action(self) -> Iterator[argparse.Action]:
        """Those of the commands too."""
        yield from self._actions
        for command in self.commands().values():
            yield from command.every_action()

    def parse(self, words: list[str]) -> argparse.Namespace:
        arguments, unknown = self.parse_known_args(words)
        self.refuse(unknown)
        return arguments

    def parse_with_environment(self, words: list[str]) -> argparse.Namespace:
        """The result's `from_environment` lists the flags that variables stood in for."""
        if words and (command := self.commands().get(words[0])):
            return command.parse_with_environment(words[1:])
        options = {flag: action for flag, action in self.options().items() if setting_of(flag)}
        preset = argparse.Namespace(**{action.dest: _absent(action) for action in options.values()})
        arguments, unknown = self.parse_known_args(words, preset)
        self.refuse(self._take_late_paths(arguments, unknown))
        arguments.from_environment = []
        for flag, action in options.items():
            if getattr(arguments, action.dest) is _absent(action):
                setattr(arguments, action.dest, _value_of(flag, action))
                arguments.from_environment.append(flag)
        return arguments

    def refuse(self, unknown: list[str]) -> None:
        if not unknown:
            return
        if not unknown[0].startswith("-"):
            raise UsageError(f"unexpected argument {unknown[0]!r}; see `{self.prog} --help`")
        import difflib

        flag = unknown[0].partition("=")[0]
        near = difflib.get_close_matches(flag, self.options(), n=1, cutoff=0.7)
        hint = f"did you mean {near[0]}?" if near else f"see `{self.prog} --help`"
        raise UsageError(f"unknown option {flag}; {hint}")

    def _take_late_paths(self, arguments: argparse.Namespace, unknown: list[str]) -> list[str]:
        """argparse leaves `b` over in `send a --to HOST:PORT b`."""
        if "paths" not in arguments:
            return unknown
        split = unknown.index("--") if "--" in unknown else len(unknown)
        flags = [word for word in unknown[:split] if word.startswith("-") and word != "-"]
        arguments.paths += unknown[:split] + unknown[split + 1 :]
        return flags


def checked(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """An argparse type that keeps the message of a UsageError, which argparse would replace with its own."""

    def convert(text: str) -> _Value:
        try:
            return parse(text)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole_number(text: str) -> int:
    if not re.fullmatch(r"-?[0-9]{1,18}", text.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def variable_of(flag: str) -> str:
    return "OCCNET_" + flag.removeprefix("--").upper().replace("-", "_")


def setting_of(flag: str) -> str:
    return os.environ.get(variable_of(flag), "")


def is_switched_on(flag: str) -> bool:
    return setting_of(flag).strip().lower() in _YES


def name_variables(message: str, flags: list[str]) -> str:
    """Say where a setting that `message` objects to came from, since the command line does not show it."""
    named = [variable_of(flag) for flag in flags if _is_about(message, flag)]
    return f"{message} (from {', '.join(named)})" if named else message


def _is_about(message: str, flag: str) -> bool:
    """Whether it names the flag or quotes its value. A value such as 1 or `on` could be there by chance."""
    value = setting_of(flag).strip()
    is_common = value.isdigit() or value.lower() in _YES + _NO
    is_quoted = not is_common and re.search(rf"(?<![\w.]){re.escape(value)}(?![\w.])", message)
    return bool(is_quoted or re.search(rf"{flag}(?![\w-])", message))


def _absent(action: argparse.Action) -> object:
    """What stands for a flag that was not given. argparse can append only to None or to a list."""
    return None if isinstance(action, argparse._AppendAction) else _ABSENT


def _value_of(flag: str, action: argparse.Action) -> object:
    if isinstance(action, argparse._AppendAction):
        lines = setting_of(flag).split("\n")  # and at no other line break, which a pattern may have in it
        return [_convert(flag, action, line) for line in lines if line not in ("", "\r")]
    return _convert(flag, action, setting_of(flag))


def _convert(flag: str, action: argparse.Action, text: str) -> object:
    variable = variable_of(flag)
    if action.nargs == 0:
        if text.strip().lower() not in _YES + _NO:
            raise UsageError(f"{variable} must be 1 or 0, not {text!r}")
        return action.const if is_switched_on(flag) else action.default
    if action.choices and text not in action.choices:
        raise UsageError(f"{variable} must be {' or '.join(action.choices)}, not {text!r}")
    try:
        return action.type(text) if callable(action.type) else text
    except argparse.ArgumentTypeError as error:
        raise UsageError(f"{variable}: {error}") from None
