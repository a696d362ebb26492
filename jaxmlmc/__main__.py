"""``python -m jaxmlmc``."""

import sys

from jaxmlmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
