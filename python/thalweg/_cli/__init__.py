"""The ``thalweg`` command."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import thalweg
from thalweg._cli import analyze, demo, solve

BAD_INPUT = 2
INTERRUPTED = 130  # the shell's code for SIGINT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="thalweg", description=thalweg.__doc__)
    parser.add_argument("--version", action="version", version=f"thalweg {thalweg.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in {"solve": solve, "analyze": analyze, "demo": demo}.items():
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    options = parser.parse_args(arguments)
    try:
        code: int = options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader has left
        return 1
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        print(f"thalweg: error: {_cause(error)}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("thalweg: interrupted", file=sys.stderr)
        return INTERRUPTED
    return code
