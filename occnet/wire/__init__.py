"""Bytes to packets and back, as docs/wire.md specifies. Bad bytes raise MalformedError and nothing else.

Every datagram opens with the prefix of `header` and ends with the tag of `hop_seal`. Between them is a body:
`data` or a `probe` going downstream, `feedback` going upstream, `sizing` between neighbours, or a tunnel's
`stream` packet. What only the two ends may read is in `end_to_end`, under the `end_seal`. `keys` has the keys
of both seals, and `versions` tells the wire's versions apart.
"""
