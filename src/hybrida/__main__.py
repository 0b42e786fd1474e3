"""`python -m hybrida` is the `hybrida` command, as torchrun needs it."""

import sys

from hybrida.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
