"""`python -m bvsjax`."""

import sys

from bvsjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
