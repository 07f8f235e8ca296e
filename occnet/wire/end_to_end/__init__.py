"""What the two ends of a file transfer say to each other, under the end seal. Relays cannot read any of it.

Downstream, each block is an `envelope` around one `piece` of the stream, which opens with the `manifest`. In
version 2 a piece has a table of `records`, and its data may have `compression`. Upstream goes the `receipt`,
which may hold a `challenge`.
"""
