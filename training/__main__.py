"""`python -m simsync_training`, for launchers such as torchrun."""

import sys

from simsync_training.cli import main

if __name__ == "__main__":
    sys.exit(main())
