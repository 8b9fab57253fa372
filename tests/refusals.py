"""Assertions on the kind of a refusal or a warning, which leave its sentence free to change."""

from contextlib import contextmanager

import pytest

import mcsim


@contextmanager
def refused(kind, *named):
    """The work within raises an InputError of this kind, whose text names these keys or values."""
    with pytest.raises(mcsim.InputError) as caught:
        yield caught
    assert caught.value.notice.kind == kind, caught.value
    assert all(word in caught.value.notice for word in named), caught.value


@contextmanager
def warned(kind, *named):
    """The work within gives a warning of this kind, whose text names these keys or values."""
    with pytest.warns(UserWarning) as caught:
        yield caught
    notices = [warning.message.args[0] for warning in caught]
    of_kind = [notice for notice in notices if getattr(notice, "kind", None) == kind]
    assert any(all(word in notice for word in named) for notice in of_kind), notices
