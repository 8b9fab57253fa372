"""The ways in which mcsim ends early, and the exit status of each."""

from collections.abc import Iterator
from contextlib import contextmanager

CHECK_FAILED = 1
BAD_INPUT = 2
CRASHED = 70
STOPPED = 75


class InputError(Exception):
    """A file or setting cannot be used. The message gives the cause and the cure."""


class Stopped(Exception):
    """A signal ended the work early. What was finished is stored, and a new run resumes."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or key before any refusal from within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}" if subject else str(error)) from None
