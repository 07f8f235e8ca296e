"""Whoever has learnt the state of the coding generator from the wire has learnt nothing else."""

import numpy as np

from occnet.datagrams import Datagrams
from occnet.limits import DEFAULT_MEMORY
from occnet.protocol.node import Context
from occnet.protocol.tunnel.entry import EntrySpec, FeedbackEntry
from occnet.protocol.tunnel.exit import Exit
from occnet.wire.header import NONCE
from occnet.wire.keys import Key
from occnet.wire.stream.records import Transport


def first_words(key):
    """The entry's ids, and the nonce of a refusal, from nodes whose coding generators are always the same."""
    spec = EntrySpec(transport=Transport.TCP, max_payload=1472, memory=DEFAULT_MEMORY, timeout=9)
    hello = FeedbackEntry(Context(None, np.random.default_rng(0)), spec, 0.0).transmit(0.0)[0].rows
    node = Exit(Context(key, np.random.default_rng(0)), Transport.TCP, None, DEFAULT_MEMORY, 9, 0.0)
    node.receive(Datagrams(hello, "stranger"), 0.0)
    return hello[0, 4:8].tobytes(), hello[0, 8:16].tobytes(), node.transmit(0.0)[0].rows[0, NONCE].tobytes()


def test_ids_and_nonces_do_not_follow_from_the_coding_generator():
    key = Key.generate()
    assert all(one != other for one, other in zip(first_words(key), first_words(key), strict=True))
