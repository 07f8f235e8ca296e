"""Schedules: every transmission on a line, with when it was sent and when it arrived.

`schedule` reads the files and `record` writes them. `replay.Replay` is the shim that follows one, and
`capacity` gives the most that any code could have carried over it.
"""
