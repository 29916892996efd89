"""A command's log: plain lines on stderr, for batch jobs."""

import argparse
import contextlib
import logging
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def log_from_flags(args: argparse.Namespace) -> Iterator[None]:
    """Show the package's log, unless --quiet says not to. Progress bars take the place of their lines."""
    logger, handler = logging.getLogger("bspod_dask"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s bspod: %(message)s", "%Y-%m-%d %H:%M:%S"))
    if getattr(args, "quiet", False):
        handler.setLevel(logging.CRITICAL)
    elif (sys.stderr and sys.stderr.isatty()) or getattr(args, "progress", None):
        handler.addFilter(lambda line: line.levelno > logging.INFO or line.name.endswith(".attempt"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
