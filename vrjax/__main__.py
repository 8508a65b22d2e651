"""`python -m vrjax`."""

import sys

from vrjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
