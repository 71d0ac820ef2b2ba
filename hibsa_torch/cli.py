"""The `hibsa` command."""

import argparse
import sys
from collections.abc import Sequence

from . import __version__
from .mnist import command


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="hibsa", description="Min-max training with HiBSA.")
    parser.add_argument("--version", action="version", version=f"hibsa {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    summary = "train the paper's network for the worse of two MNIST domains"
    mnist = commands.add_parser("mnist", help=summary, description=summary)
    command.add_arguments(mnist)
    args = parser.parse_args(argv)
    try:
        return command.run(args)
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        print(f"hibsa: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("hibsa: interrupted", file=sys.stderr)
        return command.INTERRUPTED
