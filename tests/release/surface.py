"""Prints, as JSON, the Python interface and the options of whichever occnet is on the path."""

import dataclasses
import inspect
import json

import occnet
from occnet.cli.main import top_parser


def parameters(function):
    def default(value):
        return repr(value) if value is None or isinstance(value, int | float | str | tuple) else "other"

    return [
        {
            "name": name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else default(each.default),
        }
        for name, each in inspect.signature(function).parameters.items()
    ]


def commands_of(parser):
    """Each command's words and parser, at any depth."""
    for action in parser._actions:
        for name, command in action.choices.items() if isinstance(action.choices, dict) else ():
            yield name, command
            yield from ((f"{name} {words}", inner) for words, inner in commands_of(command))


def describe():
    calls, classes = {}, {}
    for name in occnet.__all__:
        thing = getattr(occnet, name)
        if inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            members = sorted({member for member in dir(thing) if not member.startswith("_")} | set(fields))
            classes[name] = {"bases": [base.__name__ for base in thing.__mro__], "members": members}
            if issubclass(thing, Exception):
                continue
            for member in members:
                if inspect.isroutine(getattr(thing, member, None)):
                    calls[f"{name}.{member}"] = parameters(getattr(thing, member))
        if callable(thing):
            calls[name] = parameters(thing)
    options = {
        command: {
            flag: {
                "switch": action.nargs == 0,
                "metavar": action.metavar,
                "choices": list(action.choices or ()),
            }
            for flag, action in parser.options().items()
        }
        for command, parser in commands_of(top_parser(with_options=True))
    }
    return {"names": occnet.__all__, "calls": calls, "classes": classes, "options": options}


if __name__ == "__main__":
    print(json.dumps(describe()))
