"""Paths and pipes, read as a stream.

`source.open_source` is the entry point. For paths it has `scan` list them, less what `exclusion` leaves out
and occnet's own `working_files`; for a pipe it opens a `stream`. A `file_reader` reads each file, with
`holes` and `mappings` to check what the filesystem says. A `piece_builder` cuts the source into pieces with
their tables, and `compression` packs those. `removal` decides what may be deleted afterwards.
"""
