import pytest

import occnet
from occnet.wire.keys import Key
from tests.daemon.helpers import Gate, Running, open_pipe, start_receiver
from tests.files.attempts import contents, write_files

ONE_WAY = {"one_way": True, "rate": "20mbit", "expect_loss": 0.0}


@pytest.mark.parametrize("start", [0, 0.4])
async def test_a_burst_of_a_fifth_leaves_most_files_and_a_second_run_the_rest(nursery, tmp_path, out, start):
    tree = write_files(tmp_path / "in/tree", 1000, 500)
    Key.generate().save(key := tmp_path / "key")
    receiver = await start_receiver(nursery, out, salvage=True, timeout=1, key=key)
    gate = Gate(nursery, receiver.address, is_open=False)
    await occnet.send(tree, gate.address, key=key, **ONE_WAY)
    del gate.seen[int(start * len(gate.seen)) : int((start + 0.2) * len(gate.seen))]
    gate.replay()

    failed, sent = await receiver.events.wait_for(occnet.Failed), contents(tree.parent)
    assert len(failed.salvaged_files) >= 500
    assert f"salvaged {len(failed.salvaged_files)} of 1,000 files" in failed.reason
    assert contents(out) == {path: sent[path] for path in failed.salvaged_files}
    assert set(failed.missing_files) == sent.keys() - failed.salvaged_files

    await occnet.send(tree, receiver.address, key=key, **ONE_WAY)
    await receiver.events.wait_for(occnet.Done)
    assert contents(out) == sent


async def test_salvage_needs_a_folder():
    reading, writing = open_pipe()
    with reading, writing, pytest.raises(occnet.UsageError, match="--salvage"):
        await occnet.receive("127.0.0.1:0", writing, salvage=True)


@pytest.mark.parametrize("mode", [{}, ONE_WAY], ids=["feedback", "one-way"])
async def test_a_refused_name_costs_only_itself_and_the_log_says_why(nursery, tmp_path, out, mode):
    tree = write_files(tmp_path / "in/tree", 4, 500)
    for name in ("0001", "0002"):
        (out / "tree" / name).mkdir(parents=True)
    (out / "tree/0003").write_text("older")
    receiver = await start_receiver(nursery, out, salvage=True, overwrite=True, backup=True)
    result = await Running(nursery, occnet.send, tree, receiver.address, **mode).end()
    assert mode or "tree/0001 exists as a folder" in str(result)

    failed = await receiver.events.wait_for(occnet.Failed)
    assert (failed.salvaged_files, failed.missing_files) == (
        ("tree/0000", "tree/0003"),
        ("tree/0001", "tree/0002"),
    )
    assert failed.reason.endswith("(1 more refused); salvaged 2 of 4 files")
    assert "tree/0002 exists as a folder" in receiver.events.of(occnet.Notice)[-1].message
    assert (out / "tree/0003.~1~").read_text() == "older"


async def test_backup_needs_overwrite(out):
    with pytest.raises(occnet.UsageError, match=r"--backup .* needs --overwrite"):
        await occnet.receive("127.0.0.1:0", out, backup=True)
