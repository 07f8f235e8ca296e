from occnet.files.watching.backlog import MAX_BATCH_BYTES, MAX_BATCH_FILES, Backlog, CompleteFile


def backlog_of(count, size=1):
    backlog = Backlog()
    for number in range(count):
        backlog.add(CompleteFile(b"%d" % number, "", size, False), 0.0)
    return backlog


def run(backlog, is_refused, start, stop):
    """Return the paths of each batch that was tried, with its time."""
    tried = []
    for now in (step / 100 for step in range(100 * start, 100 * stop)):
        if batch := backlog.take(False, now):
            tried.append((now, paths := {file.path for file in batch.files}))
            backlog.refuse(batch, now) if is_refused(paths) else backlog.succeed()
    return tried


def test_batches_are_bounded_and_any_file_fits_in_one():
    assert len(backlog_of(MAX_BATCH_FILES + 1).take(False, 0).files) == MAX_BATCH_FILES
    assert len(backlog_of(5, MAX_BATCH_BYTES // 2).take(False, 0).files) == 2
    assert len(backlog_of(5, 2 * MAX_BATCH_BYTES).take(False, 0).files) == 1


def test_a_file_waits_for_company_only_briefly():
    assert backlog_of(1).take(True, 0.1) is None
    assert backlog_of(1).take(True, 0.5)


def test_one_refused_file_holds_up_no_other_and_is_tried_ever_more_rarely():
    tried = run(backlog_of(1000), lambda paths: b"333" in paths, 0, 100)
    delivered = [paths for now, paths in tried if b"333" not in paths and now < 1]
    assert sum(map(len, delivered)) == len(set().union(*delivered)) == 999
    assert len(tried) < 30
    assert tried[-1][0] > 60


def test_a_receiver_that_refuses_everything_is_not_hammered_and_gets_everything_later():
    backlog = backlog_of(1000)
    assert len(run(backlog, lambda paths: True, 0, 100)) < 120
    backlog.add(CompleteFile(b"new", "", 1, False), 100.0)
    tried = run(backlog, lambda paths: False, 100, 110)
    assert {b"new"} in [paths for _, paths in tried[:2]]
    assert len(set().union(*(paths for _, paths in tried))) == 1001


def test_a_batch_that_the_chain_fails_stays_whole():
    backlog, now = backlog_of(10), 0.0
    for pause in (1, 2, 4, 8, 16, 30, 30):
        batch = backlog.take(False, now)
        assert len(batch.files) == 10
        assert backlog.fail(batch, now) == pause
        now += pause
        assert backlog.take(False, now - 0.1) is None


def test_batches_take_turns_while_the_chain_fails():
    backlog = backlog_of(2, MAX_BATCH_BYTES)
    backlog.fail(first := backlog.take(False, 0), 0)
    assert backlog.take(False, 1).files != first.files


def test_any_number_of_postponed_files_may_have_gone_meanwhile():
    backlog = backlog_of(1200)
    batch = backlog.take(False, 0)
    for file in batch.files:
        backlog.postpone([file], batch, 0)
    for file in batch.files[:-1]:
        backlog.discard(file.path)
    assert backlog.take(False, 1).files == batch.files[-1:]
