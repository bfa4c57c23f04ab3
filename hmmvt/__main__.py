"""``python -m hmmvt``."""

import sys

from hmmvt.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
