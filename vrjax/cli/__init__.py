"""The `vrjax` command. Each subcommand is a module with a `SUMMARY`, `add_arguments(parser)` and `run(args)`."""

import argparse
import os
import sys
from collections.abc import Sequence

import jax

from vrjax.cli import compare

__all__ = ["main"]

_COMMANDS = {"compare": compare}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. As in any argparse program, a wrong flag exits with 2."""
    args = _parser().parse_args(argv)
    try:
        with jax.enable_x64(True):
            _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. This keeps Python's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"vrjax {args.command}: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"\nvrjax {args.command}: interrupted.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vrjax", description="Variance-reduced stochastic optimisation, in JAX.")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, command in _COMMANDS.items():
        command.add_arguments(commands.add_parser(name, help=command.SUMMARY, description=command.SUMMARY))
    return parser
