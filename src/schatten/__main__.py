"""`python -m schatten`."""

import sys

from schatten.cli import main

if __name__ == "__main__":
    sys.exit(main())
