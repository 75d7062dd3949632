"""The entry point."""

import argparse
import contextlib
import importlib.metadata
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax
from jax.sharding import Mesh

from jaxtree.cli import converge, imply, price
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
        return arguments.run(arguments, _start_jax())
    except ValueError as error:
        tell(error)
        return 2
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
        command.set_defaults(run=module.run)
    return parser


def _start_jax() -> Mesh | None:
    """Turn on float64 and a device for each core."""
    jax.config.update("jax_enable_x64", True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):  # JAX has started already, inside another program
        jax.config.update("jax_num_cpu_devices", cores or 1)
    return Mesh(jax.devices(), ("devices",)) if jax.device_count() > 1 else None
