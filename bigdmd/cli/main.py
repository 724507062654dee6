"""The entry point: one message and an exit status for whatever goes wrong."""

from __future__ import annotations

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bigdmd.cli.parser import build_parser
from bigdmd.display import SPELLING, printable
from bigdmd.errors import BigDMDError, BigDMDWarning, DivergenceError

BLEW_UP, MISTAKE, INTERRUPTED = 1, 2, 130


def _say(kind: str, message: Any, *_: Any) -> None:
    print(printable(f"{kind}: {message}"), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console without Ω must not end the run
            stream.reconfigure(errors=SPELLING)
    options = build_parser().parse_args(arguments)
    # A batch system ends a job with SIGTERM, which should leave things as Ctrl-C does.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", BigDMDWarning)
            warnings.showwarning = lambda message, *_: _say("warning", message)
            from bigdmd.cli import commands

            commands.run(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _say("interrupted", "nothing is half written. A long fit resumes when the same command is run again.")
        return INTERRUPTED
    except BrokenPipeError:  # the reader of our output has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (BigDMDError, OSError) as error:
        _say("error", error)
        return BLEW_UP if isinstance(error, DivergenceError) else MISTAKE
    finally:
        signal.signal(signal.SIGTERM, earlier)
    return 0
