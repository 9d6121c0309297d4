"""The command line. It imports what a command needs only when that command runs."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from .arguments import parser
from .mistakes import InputError
from .summary import printable

DONE, WRONG_INPUT, NO_ANSWER, INTERRUPTED = 0, 2, 3, 130
_MISTAKES_SHOWN = 50


def main(argv: Sequence[str] | None = None) -> int:
    commands = parser()
    arguments = commands.parse_args(argv)
    if not arguments.command and not arguments.version:
        commands.print_help(sys.stderr)
        return WRONG_INPUT
    # The kernels have threads of their own, and BLAS's would spin beside them for its small products.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status, text = _carry_out(arguments)
    except InputError as error:
        more = len(error.mistakes) - _MISTAKES_SHOWN
        _complain(*error.mistakes[:_MISTAKES_SHOWN], *[f"and {more} more mistakes"] * (more > 0))
        return WRONG_INPUT
    except KeyboardInterrupt:
        _complain(
            "interrupted." + " Add --resume to go on from the checkpoint." * (arguments.command == "run")
        )
        return INTERRUPTED
    except MemoryError as error:
        _complain(f"out of memory. {error}")
        return NO_ANSWER
    except OSError as error:
        _complain(f"{error}. An earlier result is left as it was.")
        return NO_ANSWER
    sys.stdout.write(printable(text) + "\n")
    return status


def _complain(*messages: object) -> None:
    sys.stderr.writelines(printable(f"error: {message}\n") for message in messages)


def _carry_out(arguments: Namespace) -> tuple[int, str]:
    if arguments.version:
        from importlib.metadata import version

        return DONE, f"betaform {version('betaform')}"
    if arguments.command == "schema":
        from .schema.document import Document

        return DONE, json.dumps(Document.model_json_schema(), indent=1)
    if arguments.command == "example":
        from .examples import copy_example, list_examples

        if arguments.name is None:
            return DONE, list_examples()
        return DONE, "Copied " + ", ".join(copy_example(arguments.name, Path.cwd()))

    from ..reliability.model import ModelError
    from .commands import carry_out

    try:
        succeeded, text = carry_out(arguments)
    except ModelError as error:
        if arguments.command == "check":
            raise InputError(f"{arguments.file}: {error}") from error
        _complain(error)
        return NO_ANSWER, ""
    return DONE if succeeded else NO_ANSWER, text
