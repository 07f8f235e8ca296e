import pytest

from occnet.files.watching import backlog, watcher


@pytest.fixture
def hurried_watcher(monkeypatch):
    """The waits themselves are tested in tests/files/watching, by a clock of the test's own."""
    for name in ("SETTLING_TIME", "_IDLE_PATIENCE"):
        monkeypatch.setattr(watcher, name, 0.05)
    monkeypatch.setattr(backlog, "_GATHERING_TIME", 0.05)
    monkeypatch.setattr(backlog, "_FIRST_DELAY", 0.1)
