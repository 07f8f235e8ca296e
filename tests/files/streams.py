"""Moves streams from sources to sinks with no network between them."""

import os
import stat
from dataclasses import replace

from occnet.files.reading.source import open_source
from occnet.files.storing.destination import Destination


def pieces_of(*paths, size=1000, name=None):
    source, pieces = open_source(paths, name, lambda warning: None), []
    while not (pieces and pieces[-1].last):
        pieces.append(source.read(memoryview(bytearray(size))))
    return pieces


def store(pieces, out, *, overwrite=False, one_way=False, max_size=None):
    """Return the sink, committed if it could be and abandoned if not."""
    sink = Destination(out, overwrite=overwrite, max_size=max_size).open_sink(pieces[0], one_way=one_way)
    try:
        for piece in pieces:
            sink.store(piece)
            if sink.complete:
                sink.commit()
                return sink
    except BaseException:
        sink.abandon()
        raise
    sink.abandon()
    return sink


def send_with_feedback(path, out, *, overwrite=False, size=1000):
    """Skips what the sink holds, as a sender does. Returns the bytes that were sent."""
    source, sink, sent = open_source((path,), None, lambda warning: None), None, 0
    try:
        while not (sink and sink.complete):
            start, stop = next(iter(sink.held if sink else ()), (source.offset + size, 0))
            buffer = memoryview(bytearray(max(0, min(size, start - source.offset))))
            piece = source.read(buffer) if buffer else source.skip(stop)
            sink = sink or Destination(out, overwrite=overwrite, max_size=None).open_sink(piece)
            sink.store(piece)
            sent += len(piece.data)
        sink.commit()
    except BaseException:
        sink.abandon()
        raise
    return sent


def flipped(piece):
    return replace(piece, data=memoryview(bytes(piece.data[:-1]) + bytes([piece.data[-1] ^ 1])))


def snapshot(root):
    found = {}
    for path in [root, *root.rglob("*")]:
        status = path.lstat()
        content = os.readlink(path) if path.is_symlink() else path.read_bytes() if path.is_file() else None
        found[path.relative_to(root)] = (stat.filemode(status.st_mode), status.st_mtime_ns, content)
    return found


def make_tree(root):
    (root / "empty folder").mkdir(parents=True)
    (root / "locked/deeper").mkdir(parents=True)
    names = ["a [b] c", "中文", "-rf", "line\nbreak", os.fsdecode(b"\xff\xfe"), "n" * 255, "locked/deeper/x"]
    for number, name in enumerate(names):
        (root / name).write_bytes(os.urandom(700 * number))
    (root / "-rf").chmod(0o751)
    os.utime(root / "中文", ns=(0, -12_345_678_900))
    (root / "dangling").symlink_to("/nowhere/at/all")
    (root / "to folder").symlink_to("locked")
    (root / "locked").chmod(0o555)
    return root
