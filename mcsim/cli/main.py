"""The entry point of the `mcsim` command."""

import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext

from mcsim.base.errors import BAD_INPUT, CRASHED, STOPPED, InputError, Stopped
from mcsim.cli.parser import build_parser
from mcsim.parallel import launcher, stopping, warning_list

# What a rank imports to run a campaign. The last three stand for what numba imports on first use.
_NEEDED_BY_RANKS = (
    "mcsim.api.campaigns",
    "mcsim.campaign.sweeping",
    "mcsim.backends.simd.backend",
    "numba.np.arraymath",
    "numba.np.npyimpl",
    "multiprocessing.synchronize",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, print its output or its error, and return the exit status."""
    # Under MPI every rank ends in the same way, so only rank 0 prints.
    is_printing = launcher.rank() == 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(argv)
        # BLAS starts its threads when it is loaded, so limit them before numpy is imported.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with warning_list.gathered():
            with stopping.listening(impatient=True) if arguments.resumable else nullcontext():
                if arguments.resumable and launcher.may_have_others():
                    _share_imports()
                status, text = arguments.command(arguments)
            if is_printing and text:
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
    if is_printing:
        print(message, file=sys.stderr, flush=True)
    return status


def _share_imports() -> None:
    """Spare the file system if there are several hosts. The ranks of one host share its cache."""
    from mcsim.parallel import shared_imports, team

    ranks = team.current()
    if ranks.on_this_node < ranks.size:
        shared_imports.share(ranks, _NEEDED_BY_RANKS)
