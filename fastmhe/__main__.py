"""`python -m fastmhe`."""

import sys

from fastmhe._cli import main

if __name__ == "__main__":
    sys.exit(main())
