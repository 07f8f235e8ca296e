"""The outer code: parity over many blocks, which mends whatever a one-way transfer's blocks lack.

`sizing` says how much parity a generation gets, `parity.ParityEncoder` makes it as the blocks stream past,
and `generation.GenerationDecoder` solves it jointly with the blocks' bases. `codec.OuterCode` is the public
face of all three.
"""
