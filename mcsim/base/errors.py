"""The ways in which mcsim ends early, and the exit status of each."""

from collections.abc import Iterator
from contextlib import contextmanager

from mcsim.base.notices import Notice

CHECK_FAILED = 1
BAD_INPUT = 2
CRASHED = 70
STOPPED = 75


class InputError(Exception):
    """A file or a setting cannot be used.

    Attributes
    ----------
    notice
        The message, which also has the attributes `kind`, `key`, `cause` and `cure`.
    """

    def __init__(self, cause: str, cure: str = "", kind: str = "bad value", key: str = "") -> None:
        self.notice = cause if isinstance(cause, Notice) else Notice(cause, cure, kind, key)
        super().__init__(self.notice)


class Stopped(Exception):
    """A signal ended the work early. What was finished is stored, and a new run resumes."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or key before any refusal from within."""
    try:
        yield
    except InputError as error:
        raise InputError(error.notice.about(subject)) from None
