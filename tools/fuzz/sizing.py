"""Fuzzes the layer that probes a link's size and joins parts. Datagrams get a right checksum."""

import numpy as np

from occnet.datagrams import Datagrams, NextHopId
from occnet.protocol.junk import JunkGuard
from occnet.protocol.path_mtu.layer import SizingLayer
from occnet.wire import sizing
from occnet.wire.hop_seal import Checksum, sealed

_BETWEEN = b"\xde\xad\xbe\xef"
_PEER = NextHopId(0)


def layer(data: bytes) -> None:
    near = SizingLayer(JunkGuard(Checksum(), lambda peer: True), lambda reason, count: None)
    near.doubt(_PEER, 1472, 0.0)
    probe = near.transmit([], 0.0)[0].rows.tobytes()
    for step, datagram in enumerate(data.split(_BETWEEN)[:64]):
        # An answer counts only if it names the layer's speaker, which is drawn at random.
        named = datagram.replace(b"speaker!", probe[8:16])
        near.receive(Datagrams(sealed(Checksum(), named), _PEER), 0.1 * step)
        near.transmit([Datagrams(np.zeros((1, 1472), np.uint8), _PEER)], 0.1 * step)


def seeds() -> list[bytes]:
    head, speaker = sizing.sizing_head(1, keyed=False), int.from_bytes(b"speaker!")
    parts = sizing.cut_into_parts(head, 0, np.ones((1, 600), np.uint8), 512, 0)
    answers = (
        sizing.pack_answer(head, 0, sizing.SizingMessage(sizing.SizingKind.PROBE, speaker, serial))
        for serial in range(0, 40, 2)
    )
    return [sizing.pack_probe(head, 0, 100), _BETWEEN.join(map(bytes, parts)), _BETWEEN.join(answers)]
