"""Overlapped chunked codes over GF(2), with no notion of a packet's bytes or of time.

A `code.Code` cuts a block into chunks. A source or a relay holds a `block.Block`, asks one of the `orders`
for a `packets.Plan`, and has the block make those packets; `redundancy` says how many. The receiver holds a
`solver.Solver`. Both keep their rows in a `basis.Basis`, whose hot loops are the `kernel`'s, in C or in
numpy. `outer` adds parity over many blocks, and `coders` is the public face of one block.
"""
