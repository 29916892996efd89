"""`python -m bspod_dask` is the `bspod` command."""

import sys

from bspod_dask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
