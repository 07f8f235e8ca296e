"""Modes, times and groups, where the receiver may not do all that it would like to."""

import ctypes
import errno
import multiprocessing
import os
import stat
import tempfile
from pathlib import Path

import pytest

from occnet.files.storing import bulk
from tests.cli.processes import PATIENCE
from tests.files.attempts import Attempt, contents, write_files

RECEIVER, COLLECTORS, AUDITORS = 61_001, 61_002, 61_003


def confine(also=()):
    """What occnet-recv.service does to the calls that set modes and groups."""

    class Comparison(ctypes.Structure):
        _fields_ = [("argument", ctypes.c_uint), ("how", ctypes.c_int), ("values", ctypes.c_uint64 * 2)]

    allow, fail, masked_equal = 0x7FFF0000, 0x50000 | errno.EPERM, 7
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(seccomp.seccomp_init(allow))
    modes = {"chmod": 1, "fchmod": 1, "fchmodat": 2, "mkdir": 1, "mkdirat": 2}
    for call, argument in (modes | dict.fromkeys(("chown", "fchown", "lchown", "fchownat", *also))).items():
        test = Comparison(argument or 0, masked_equal, (stat.S_ISGID, stat.S_ISGID))
        number = seccomp.seccomp_syscall_resolve_name(call.encode())
        assert seccomp.seccomp_rule_add_array(rules, fail, number, bool(argument), ctypes.byref(test)) == 0
    assert seccomp.seccomp_load(rules) == 0


def deliver_as_service(tree, out, *, member, confined=True, also=(), **options):
    """Returns the receiver's warnings."""

    def run():
        os.setgroups([COLLECTORS, AUDITORS] if member else [])
        os.setgid(RECEIVER)
        os.setuid(RECEIVER)
        os.umask(0o027)
        if confined:
            confine(also)
        writing.send(Attempt(tree, out, **options).finish().unpacker.warnings)
        assert os.umask(0) == 0o027

    context = multiprocessing.get_context("fork")
    reading, writing = context.Pipe(duplex=False)
    (process := context.Process(target=run, daemon=True)).start()
    process.join(PATIENCE)
    assert process.exitcode == 0
    return reading.recv()


def setgid_folder(path, group):
    path.mkdir()
    os.chown(path, RECEIVER, group)
    path.chmod(0o2770)
    return path


def mode_and_group(path):
    return stat.S_IMODE(path.lstat().st_mode), path.lstat().st_gid


@pytest.fixture
def tree():
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        tree = Path(name, "tree")
        write_files(tree / "sub/deep", 1, 10)
        (tree / "sub/link").symlink_to("deep")
        (tree / "sub").chmod(0o775)
        yield tree


@pytest.fixture
def inbox(tree):
    return setgid_folder(tree.with_name("inbox"), COLLECTORS)


@pytest.mark.root
@pytest.mark.parametrize(("member", "confined"), [(True, True), (False, True), (False, False)])
def test_a_setgid_inbox_gets_the_senders_modes_and_its_own_group(tree, inbox, member, confined):
    assert deliver_as_service(tree, inbox, member=member, confined=confined) == []
    modes = {"": 0o2755, "sub": 0o2775, "sub/deep": 0o2755, "sub/deep/0000": 0o644, "sub/link": 0o777}
    assert {path: mode_and_group(inbox / "tree" / path) for path in modes} == {
        path: (mode, COLLECTORS) for path, mode in modes.items()
    }


@pytest.mark.root
def test_a_setgid_folder_further_down_hands_down_its_own_group(tree, inbox):
    setgid_folder(inbox / "tree", AUDITORS)
    assert deliver_as_service(tree, inbox, member=False) == []
    assert {path.lstat().st_gid for path in inbox.rglob("*")} == {AUDITORS}
    assert not list(inbox.rglob(".occnet-partial"))


@pytest.mark.root
def test_files_that_were_staged_before_the_inbox_became_setgid_get_its_group(tree, inbox):
    (inbox / ".occnet-partial").mkdir()
    os.chown(inbox / ".occnet-partial", RECEIVER, RECEIVER)
    (inbox / ".occnet-partial").chmod(0o700)
    write_files(tree, 20, 10)
    assert deliver_as_service(tree, inbox, member=True, confined=False) == []
    assert {path.lstat().st_gid for path in inbox.rglob("*")} == {COLLECTORS}


@pytest.mark.root
@pytest.mark.parametrize("confined", [True, False])
def test_an_operators_folder_keeps_its_setgid_bit_and_the_log_says_at_what_price(tree, inbox, confined):
    setgid_folder(inbox / "tree", COLLECTORS)
    (warning,) = deliver_as_service(tree, inbox, member=confined, confined=confined, overwrite=True)
    assert warning.startswith("could not set the mode of tree:")
    assert mode_and_group(inbox / "tree") == (0o2770, COLLECTORS)


@pytest.mark.root
def test_where_the_umask_cannot_be_avoided_new_folders_get_their_modes_and_lose_the_bit(tree, inbox):
    (warning,) = deliver_as_service(tree, inbox, member=True, also=["unshare"])
    assert warning.startswith("could not set the setgid bit of tree/sub/deep and 2 more")
    assert mode_and_group(inbox / "tree/sub") == (0o775, COLLECTORS)


@pytest.mark.parametrize("count", [2, 20])
def test_times_that_cannot_be_set_cost_one_warning_and_no_file(tmp_path, out, monkeypatch, count):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    tree = write_files(tmp_path / "in/tree", count, 10)
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(bulk, "IS_BUILT", False)
    warnings = Attempt(tree, out).finish().unpacker.warnings
    assert warnings == [f"could not set the time of tree/0000 and {count} more: operation not permitted"]
    assert contents(out) == contents(tree.parent)


def test_partial_data_that_cannot_be_removed_is_named(tmp_path, out, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "rmdir", fail)
    warnings = Attempt(write_files(tmp_path / "tree", 1, 10), out).finish().unpacker.warnings
    assert warnings == ["cannot remove the partial data of tree: input/output error"]
