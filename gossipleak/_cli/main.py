"""From arguments to an exit status. Whatever the user can fix ends as one message, with no traceback."""

import errno
import os
import sys
from collections.abc import Sequence

from gossipleak._cli.arguments import parser
from gossipleak._startup import light_imports


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parser().parse_args(words)
    if arguments.version:
        from importlib.metadata import version

        print(f"gossipleak {version('gossipleak')}")
        return 0
    if arguments.command is None:
        parser().print_help()
        return 0
    try:
        with light_imports():
            from gossipleak._cli import handlers
            from gossipleak.gossip.errors import InputError

        try:
            return handlers.COMMANDS[arguments.command](arguments)
        except InputError as error:
            return _fail(f"Error: {error}", 2)
    except KeyboardInterrupt:
        return _fail("\nInterrupted. Finished trials are stored, and the same command resumes.", 130)
    except BrokenPipeError:  # as under `gossipleak list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return _fail(
                f"Error: The disk is full ({error.strerror}). Free some space: the same command resumes.", 2
            )
        return _fail(
            f"Error: Cannot use {error.filename or 'a file'}: {error.strerror or error}. "
            "Check the path and its permissions.",
            2,
        )
