"""The `vrjax` command.

Each subcommand is a module with a `SUMMARY`, `add_arguments(parser)` and `run(args)`, which may return an exit status.
"""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from vrjax.cli import cache, compare, fit, predict, sweep
from vrjax.core import platform

__all__ = ["main"]

_COMMANDS = {"compare": compare, "sweep": sweep, "fit": fit, "predict": predict}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. As in any argparse program, a wrong flag exits with 2."""
    args = _parser().parse_args(argv)
    _let_output_hold_any_label()
    if argv is None:  # the process is the command's own, and so are its settings
        cache.turn_on()
        _collect_garbage_seldom()

    def say(text: str) -> None:
        print(f"vrjax {args.command}: {text}", file=sys.stderr)

    def warn(message: Warning | str, *_: object, **__: object) -> None:
        if not cache.mends(message):
            say(f"warning: {message}")

    try:
        is_wide = platform.default_device().platform != "tpu"  # which has no float64 of its own
        if not is_wide and getattr(args, "tol", None) == 1e-8:
            args.tol = 1e-4
        with jax.enable_x64(is_wide), warnings.catch_warnings():
            warnings.showwarning = warn
            status = _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. This keeps Python's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        say(f"error: {str(error) or 'Out of memory.'}")
        return 1
    except Exception as error:  # its message may not have been written for users, so its kind is shown too
        if sys.flags.dev_mode:
            raise
        say(f"error: {type(error).__name__}: {error}")
        return 1
    except KeyboardInterrupt:
        print(f"\nvrjax {args.command}: interrupted.", file=sys.stderr)
        return 130
    return status or 0


def _collect_garbage_seldom() -> None:
    """Imports and tracing make many small objects that last, which each collection would look through again."""
    gc.freeze()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _let_output_hold_any_label() -> None:
    """Whatever the locale, a file or a pipe gets UTF-8, and a terminal gets escapes for what it cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vrjax", description="Variance-reduced stochastic optimisation, in JAX.")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, command in _COMMANDS.items():
        command.add_arguments(commands.add_parser(name, help=command.SUMMARY, description=command.SUMMARY))
    return parser
