"""With --salvage, a name that cannot be stored costs only itself."""

import os

import pytest

from occnet.errors import RefusedError, StaleCopyError
from tests.files.attempts import Attempt, contents, write_files

MODES = {
    "feedback": {},
    "one-way": {"one_way": True},
    "wire 1": {"version": 1},
    "wire 1, one-way": {"version": 1, "one_way": True},
}


def refused(tree, out, **options):
    """The attempt that ends in a refusal, and what is salvaged of it."""
    for _ in range(4):
        attempt = Attempt(tree, out, salvage=True, **options)
        with pytest.raises((RefusedError, StaleCopyError)) as failure:
            attempt.advance().unpacker.commit()
        if failure.type is RefusedError:
            return attempt, str(failure.value), attempt.close(salvage=True)
        attempt.close()
    raise AssertionError("it only ever asked for another attempt")


@pytest.mark.parametrize("mode", MODES)
def test_each_kind_of_obstacle_costs_one_name(tmp_path, out, mode):
    tree = write_files(tmp_path / "in/tree", 8, 40_000)
    write_files(tree / "sub", 2, 10)
    (out / "tree/0001").mkdir(parents=True)
    obstacles = {"tree/0003": b"shorter", "tree/0005": os.urandom(40_000), "tree/sub": b"no folder"}
    for path, content in obstacles.items():
        (out / path).write_bytes(content)

    attempt, reason, salvaged = refused(tree, out, **MODES[mode])
    assert reason.startswith("tree/0001 exists as a folder")
    assert salvaged.missing == ["tree/0001", "tree/0003", "tree/0005", "tree/sub/0000", "tree/sub/0001"]
    sent = contents(tree.parent)
    assert contents(out) == obstacles | {path: sent[path] for path in sent.keys() - salvaged.missing}
    assert sorted(warning.split()[0] for warning in attempt.unpacker.warnings) == ["tree/0001", *obstacles]
    assert os.listdir(out) == ["tree"]


def test_with_feedback_a_refused_file_does_not_cross_the_line(tmp_path, out):
    tree = write_files(tmp_path / "tree", 1, 1_000_000)
    (tree / "small").write_text("small")
    write_files(out / "tree", 1, 10)
    attempt, _, salvaged = refused(tree, out)
    assert (salvaged.delivered, attempt.sent < 100_000) == (["tree/small"], True)


def test_a_transfer_with_nothing_else_fails_at_once_and_is_listed(tmp_path, out):
    tree = write_files(tmp_path / "tree", 2, 100_000)
    write_files(out / "tree", 2, 10)
    attempt, reason, salvaged = refused(tree, out, one_way=True)
    assert not attempt.has_ended
    assert reason.endswith("(1 more refused)")
    assert salvaged == ([], ["tree/0000", "tree/0001"])
