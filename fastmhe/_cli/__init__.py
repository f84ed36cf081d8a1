"""The `fastmhe` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from fastmhe import __version__
from fastmhe._cli import demo, export, fit, info, run

BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 2, 130, 141


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastmhe", description="Moving horizon estimation.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"fastmhe {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    modules = {"run": run, "fit": fit, "export": export, "demo": demo, "info": info}
    for name, module in modules.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"fastmhe: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        # Windows gives a pipe or a file a legacy code page, which lacks most letters.
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", RuntimeWarning)
            warnings.showwarning = _show_warning
            code = options.execute(options)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print("fastmhe: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes again as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except OSError as error:
        reason = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except (ValueError, ImportError) as error:
        reason = str(error)
    print(f"fastmhe: error: {reason}", file=sys.stderr)
    return BAD_INPUT
