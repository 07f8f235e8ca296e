"""Paths and pipes, read as a stream.

`source.open_source` is the entry point. For paths it has `scan` list them, less what `exclusion` leaves out;
for a pipe it opens a `stream`. A `piece_builder.PieceBuilder` cuts the source into pieces with their tables,
and `compression` packs those. `removal` deletes what a receiver has confirmed.
"""
