"""The lab extra's libraries are optional, and slow to import. Commands ask for them before any long work."""

import importlib.util

from occnet.errors import OccnetError


def require(library: str, purpose: str) -> None:
    if importlib.util.find_spec(library) is None:
        raise OccnetError(
            f"{purpose} needs {library}, which is in occnet's lab extra; run: pip install {library}"
        )
