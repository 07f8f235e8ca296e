"""Files on which a file server holds a lease for one of its clients."""

import fcntl
import threading
from contextlib import contextmanager

import pytest

from occnet.files.guard import set_lease
from tests.files.attempts import contents, send, write_files


@contextmanager
def leased(path):
    """The lease is given up once somebody has asked for the file, as a server would do."""

    def serve():
        while not over.wait(0.01) and fcntl.fcntl(file, fcntl.F_GETLEASE) == fcntl.F_WRLCK:
            pass
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)

    over, server = threading.Event(), threading.Thread(target=serve)
    with path.open("r+b") as file:
        try:
            set_lease(file.fileno(), fcntl.F_WRLCK)
        except OSError:
            pytest.skip("this filesystem has no leases")
        server.start()
        try:
            yield
        finally:
            over.set()
            server.join()


@pytest.mark.parametrize("side", ["in", "out"])
def test_a_lease_is_waited_for(tmp_path, side):
    tree = write_files(tmp_path / "in/tree", 1, 50_000)
    send(tree, tmp_path / "out")
    with leased(tmp_path / side / "tree/0000"):
        send(tree, tmp_path / "out")
    assert contents(tmp_path / "out") == contents(tree.parent)
