"""Where a daemon keeps what it must remember between runs."""

import os
from pathlib import Path


def state_folder(given: Path | None) -> Path:
    """The folder that --state-dir names, or the default. It may not exist yet."""
    return given or Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "occnet")
