"""For studying the code and the protocol. No daemon imports any of it.

`simulation` runs the paper's experiment without sockets, `testbed` runs real daemons on one machine or in
containers, and `plots` draws what either found.
"""
