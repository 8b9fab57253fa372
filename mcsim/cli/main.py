"""The entry point: runs a command, and turns the way it ends into a message and a status."""

import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext

from mcsim.base.errors import BAD_INPUT, CRASHED, STOPPED, InputError, Stopped
from mcsim.cli.parser import build_parser
from mcsim.parallel import launcher, stopping, warning_list


def main(argv: Sequence[str] | None = None) -> int:
    # Every rank comes to the same end, and the first speaks for all.
    speaks = launcher.rank() == 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(argv)
        # BLAS starts its threads when it is loaded, and mcsim would leave them idle.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with warning_list.gathered():
            with stopping.listening(impatient=True) if arguments.resumable else nullcontext():
                status, text = arguments.command(arguments)
            if speaks and text:
                print(text() if callable(text) else text, flush=True)
        return status
    except InputError as error:
        status, message = BAD_INPUT, f"mcsim: {error}"
    except (Stopped, KeyboardInterrupt):
        status, message = STOPPED, stopping.MESSAGE
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception:
        status, message = CRASHED, traceback.format_exc()
    if speaks:
        print(message, file=sys.stderr, flush=True)
    return status
