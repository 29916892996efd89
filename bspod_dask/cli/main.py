"""The `bspod` command. Nothing heavy is imported until a command runs."""

import argparse
import contextlib
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NoReturn

from bspod_dask.cli import clean, convert, demo, info, plot, report, run
from bspod_dask.cli.log import log_from_flags
from bspod_dask.cli.workflows import align, coefficients, extend, project, reconstruct
from bspod_dask.errors import BspodError
from bspod_dask.spelling import did_you_mean
from bspod_dask.version import __version__

COMMANDS = {
    "demo": (demo, "decompose an artificial record with both methods"),
    "run": (run, "decompose a record and store the result"),
    "info": (info, "describe a record, a result or a stored transform"),
    "convert": (convert, "a record to Zarr, or a result to NetCDF, MATLAB, CSV or VTK"),
    "plot": (plot, "draw a result's spectrum or modes"),
    "report": (report, "write one HTML page with a result's spectrum, tones and modes"),
    "reconstruct": (reconstruct, "write a record made of chosen modes and frequencies"),
    "coefficients": (coefficients, "write the modes' amplitudes against time"),
    "project": (project, "write the amplitudes of a result's modes in another record"),
    "extend": (extend, "write the part of another record that goes with each mode"),
    "align": (align, "compare a result's modes with another's, or with given shapes"),
    "clean": (clean, "list or remove what stopped jobs left behind"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)$", message):
            hint = did_you_mean(wrong[1], wrong[2].replace("'", "").split(", "))
            message += hint and f".{hint}"
        super().error(message)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="bspod", description="Band-ensemble and Welch spectral POD of flow records larger than memory."
    )
    parser.add_argument("--version", action="version", version=f"bspod-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    args, unknown = parser.parse_known_args(run.join_block_mean(words), argparse.Namespace(words=words))
    if unknown:
        own = commands.choices[args.command]
        word, flags = unknown[0].partition("=")[0], re.findall(r"(?<![\w-])--[\w-]+", own.format_help())
        hint = did_you_mean(word, flags) if word.startswith("-") else ""
        own.exit(2, f"{own.prog}: unrecognized argument {word}.{hint} See {own.prog} --help.\n")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 2 for input that cannot be used, or 130 when stopped."""
    args = _parse(list(sys.argv[1:] if argv is None else argv))
    try:
        with _terminate_like_interrupt(), log_from_flags(args), warnings.catch_warnings():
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
