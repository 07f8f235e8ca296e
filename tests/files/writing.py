"""What a sender can and cannot find out about a file's writers."""

import errno
import time
from types import SimpleNamespace

import pytest

from occnet.files.reading import writers

TICK = 0.02  # longer than one of a filesystem's clock


@pytest.fixture
def no_leases(monkeypatch):
    """Every file is another user's, about which the kernel gives no answer."""

    def refuse(descriptor, kind):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(writers, "set_lease", refuse)


def let_time_pass(monkeypatch, seconds):
    monkeypatch.setattr(writers, "time", SimpleNamespace(time=lambda: time.time() + seconds))
