import os

import pytest

from occnet.daemon.tunnel import journal
from occnet.daemon.tunnel.journal import TunnelJournal
from occnet.errors import TransferError
from occnet.protocol.tunnel.one_way import HighWaterMark
from tests.protocol.tunnel.chain import KEY


def test_a_forgotten_tunnel_is_refused_and_an_old_one_in_use_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "MAX_REMEMBERED_TUNNELS", 3)
    marks = TunnelJournal(KEY, tmp_path)
    for tunnel in (1, 2, 3):
        assert marks.resume(tunnel, 100 * tunnel) == HighWaterMark()
        marks.advance(tunnel, 100 * tunnel, HighWaterMark(7, 5))
    os.utime(next(tmp_path.glob("*/*2")), (1, 1))
    marks.resume(4, 400)

    marks = TunnelJournal(KEY, tmp_path)
    assert marks.resume(1, 100) == HighWaterMark(7, 5)
    with pytest.raises(TransferError, match="may be a replay"):
        marks.resume(2, 200)


def test_the_format_has_a_version_and_another_is_refused(tmp_path):
    marks = TunnelJournal(KEY, tmp_path)
    marks.resume(1, 9)
    marks.advance(1, 9, HighWaterMark(7, 5))
    (path,) = tmp_path.glob("*/*")
    assert path.read_bytes() == b"occnet-tunnel-v1 %020d %020d %020d\n" % (9, 7, 5)
    path.write_bytes(path.read_bytes().replace(b"v1", b"v2"))
    with pytest.raises(TransferError, match="from a newer occnet"):
        marks.resume(1, 9)


def test_two_exits_that_share_a_folder_each_take_their_copy_once(tmp_path):
    one, other = TunnelJournal(KEY, tmp_path), TunnelJournal(KEY, tmp_path)
    for marks in (one, other):
        assert marks.resume(1, 9) == HighWaterMark()
        marks.advance(1, 9, HighWaterMark(7, 5))
        assert marks.resume(1, 9) == HighWaterMark(7, 5)


def test_an_exit_that_is_behind_does_not_lower_the_mark_of_another(tmp_path):
    ahead, behind = TunnelJournal(KEY, tmp_path), TunnelJournal(KEY, tmp_path)
    for marks, mark in ((ahead, HighWaterMark(20, 19)), (behind, HighWaterMark(1, 1))):
        marks.resume(1, 9)
        marks.advance(1, 9, mark)
    assert TunnelJournal(KEY, tmp_path).resume(1, 9) == HighWaterMark(20, 19)


def test_a_forgotten_tunnel_stays_refused_when_another_exit_writes_its_file_again(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "MAX_REMEMBERED_TUNNELS", 1)
    one, other = TunnelJournal(KEY, tmp_path), TunnelJournal(KEY, tmp_path)
    for tunnel in (1, 2, 3):
        one.resume(tunnel, 100 * tunnel)
        one.advance(tunnel, 100 * tunnel, HighWaterMark(7, 5))
    other.advance(1, 100, HighWaterMark(9, 9))
    with pytest.raises(TransferError, match="may be a replay"):
        one.resume(1, 100)
