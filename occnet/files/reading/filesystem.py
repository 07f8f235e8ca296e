"""Sorts filesystems by how much this machine's kernel knows of the programs that write to them."""

import ctypes
import os
from enum import Enum, auto


class Filesystem(Enum):
    """Where a file really lies."""

    DISK = auto()  # every writer goes through this very inode
    MEMORY = auto()  # likewise, but a write through a mapping may never move the file's times
    OVERLAY = auto()  # like a disk, except that a mapping no longer counts once its descriptor is closed
    VIEW = auto()  # FUSE: others may write to whatever it shows, unseen
    REMOTE = auto()  # the same, and it may refuse a lease for reasons of its own


LOCAL = (Filesystem.DISK, Filesystem.MEMORY, Filesystem.OVERLAY)

# The numbers of statfs(2). What is not listed counts as remote.
_FUSE = 0x65735546
_DISKS = {
    "bcachefs": 0xCA451A4E,
    "btrfs": 0x9123683E,
    "erofs": 0xE0F5E1E2,
    "exfat": 0x2011BAB0,
    "ext": 0xEF53,
    "f2fs": 0xF2F52010,
    "fat": 0x4D44,
    "iso9660": 0x9660,
    "jffs2": 0x72B6,
    "jfs": 0x3153464A,
    "ntfs3": 0x7366746E,
    "squashfs": 0x73717368,
    "ubifs": 0x24051905,
    "udf": 0x15013346,
    "xfs": 0x58465342,
    "zfs": 0x2FC12FC1,
}
_KINDS = dict.fromkeys(_DISKS.values(), Filesystem.DISK) | {
    0x01021994: Filesystem.MEMORY,  # tmpfs
    0x858458F6: Filesystem.MEMORY,  # ramfs
    0x794C7630: Filesystem.OVERLAY,
    _FUSE: Filesystem.VIEW,
}

_libc = ctypes.CDLL(None)
_fstatfs = getattr(_libc, "fstatfs64", None) or _libc.fstatfs
_Statfs = ctypes.c_ulong * 32  # larger than the structure, whose first field is the type


def filesystem_of(descriptor: int) -> Filesystem:
    if _fstatfs(descriptor, answer := _Statfs()):
        return Filesystem.REMOTE
    number = answer[0] & 0xFFFFFFFF
    if number == _FUSE and os.major(os.fstat(descriptor).st_dev):
        return Filesystem.DISK  # it has a block device to itself, as the drivers for exFAT and NTFS do
    return _KINDS.get(number, Filesystem.REMOTE)
