"""How a sender that removes its files learns that no receiver keeps them in the very same place.

Such a receiver would find every file there already and confirm it, and the only copy would go. No comparison
of paths or inode numbers rules that out, since mounts, containers and file servers show one folder in many
ways. So the sender makes a *marker*, a folder with a random name, in each folder that it will remove from. It
lists each marker in the manifest as a file of one byte, and withdraws that file when its turn comes.

A receiver never puts a file in a folder's place, so one that can see a marker refuses the transfer. So does
one that writes to a pipe, which takes a single entry. A confirmation is thereby the proof, even from a
receiver that has never heard of markers.
"""

import re

KEPT_PREFIX = b".occnet-kept-"
TOKEN_SIZE = 12

_MARKER = re.compile(re.escape(KEPT_PREFIX) + b"[0-9a-f]{%d}" % (2 * TOKEN_SIZE))


def marker_name(token: bytes) -> bytes:
    return KEPT_PREFIX + token.hex().encode()


def is_marker(path: bytes) -> bool:
    return KEPT_PREFIX in path and bool(_MARKER.fullmatch(path.rpartition(b"/")[2]))
