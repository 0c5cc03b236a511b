"""`python -m qpx`."""

import sys

from qpx.cli import main

if __name__ == "__main__":
    sys.exit(main())
