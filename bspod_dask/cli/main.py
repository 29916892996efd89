"""The `bspod` command. Nothing heavy is imported until a command runs."""

import argparse
import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from bspod_dask.cli import convert, demo, info, plot, run
from bspod_dask.errors import BspodError
from bspod_dask.version import __version__

COMMANDS = {
    "demo": (demo, "decompose an artificial record with both methods"),
    "run": (run, "decompose a record and store the result"),
    "info": (info, "describe a record, a result or a stored transform"),
    "convert": (convert, "a record to Zarr, or a result to NetCDF, MATLAB or VTK"),
    "plot": (plot, "draw a result's spectrum or modes"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 2 for input that cannot be used, or 130 when stopped."""
    parser = argparse.ArgumentParser(
        prog="bspod", description="Band-ensemble and Welch spectral POD of flow records larger than memory."
    )
    parser.add_argument("--version", action="version", version=f"bspod-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    args = parser.parse_args(argv)
    try:
        with _terminate_like_interrupt(), warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"bspod: warning: {text}", file=sys.stderr)
            COMMANDS[args.command][0].run(args)
    except BrokenPipeError:
        return 0
    except (BspodError, OSError) as error:
        print(f"bspod {args.command}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resume = " Run the same command again to resume." if args.command == "run" else ""
        print(f"\nbspod {args.command}: interrupted.{resume}", file=sys.stderr)
        return 130
    return 0


@contextlib.contextmanager
def _terminate_like_interrupt() -> Iterator[None]:
    """Batch systems send SIGTERM at the time limit. Stopping in order frees the store for the next job."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
