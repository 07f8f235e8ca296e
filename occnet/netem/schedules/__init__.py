"""Schedules: every transmission on a line, with when it was sent and when it arrived.

`schedule` reads the files, through `table`. `record` and `arrivals` write what a node has sent and heard, and
`joining` makes a schedule of a real line from those, with `clocks`. `replay` and `timed_replay` are the shims
that follow a schedule, and `capacity` gives the most that any code could have carried over it.
"""
