"""`occnet keygen`."""

import argparse
import shlex
from pathlib import Path

from occnet.cli.display.output import say
from occnet.errors import UsageError
from occnet.wire.keys import Key

_DESCRIPTION = """\
Make a key. The endpoints' key, for senders, receivers and a tunnel's ends,
encrypts and authenticates what they exchange. The relays' key is made from it,
and lets a relay check and recode packets without being able to read or forge
what they carry."""

_EXAMPLES = """\
examples:
  occnet keygen occnet.key
  occnet keygen --relay-of occnet.key relay.key"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.epilog = _EXAMPLES
    parser.add_argument("file", metavar="FILE", help="where to write the key; it must not exist")
    parser.add_argument(
        "--relay-of", metavar="FILE", type=Path, help="write the relays' key for this endpoints' key"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.file in ("", "-"):
        raise UsageError("a key is written only to a file; name one, such as occnet.key")
    key = Key.load(arguments.relay_of).for_relays() if arguments.relay_of else Key.generate()
    key.save(Path(arguments.file))
    word = shlex.quote(("./" if arguments.file.startswith("-") else "") + arguments.file)
    if key.is_endpoint:
        say(f"Wrote the endpoints' key to {word} (fingerprint {key.fingerprint}).")
        say(f"Copy it privately to the sender and the receiver, and give both: --key {word}")
        say(f"Relays get a key of their own: occnet keygen --relay-of {word} relay.key")
    else:
        say(f"Wrote the relays' key to {word} (fingerprint {key.fingerprint}).")
        say(f"Copy it privately to each relay, and give it: --key {word}")
    return 0
