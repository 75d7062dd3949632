"""The entry point."""

import argparse
import importlib.metadata
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxtree.cli import converge, imply, price, runtime
from jaxtree.cli.console import tell

_COMMANDS = {
    "price": (price, "price the deals in a file"),
    "imply": (imply, "turn an option chain into a density, scenarios and state prices"),
    "converge": (converge, "price one deal against the steps, scheme by scheme"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 if some deals failed, or 2 if nothing could be done."""
    try:
        arguments = _parser().parse_args(argv)
        return arguments.run(arguments, runtime.start(arguments))
    except ValueError as error:
        tell(error)
        return 2
    except jax.errors.JaxRuntimeError as error:
        return runtime.abandon(error)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxtree", description="Price options on trees.")
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("jaxtree")
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        runtime.add_arguments(command, several_hosts=module is price)
        command.set_defaults(run=module.run)
    return parser
