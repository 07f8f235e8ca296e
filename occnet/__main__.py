"""`python -m occnet` is the `occnet` command."""

import sys

from occnet.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
