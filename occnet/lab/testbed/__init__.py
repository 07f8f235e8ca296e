"""Networks of real processes and containers.

A `topology.Topology` says who sends to whom; `topology_file` reads one, and `capacities` says what its links
let through. `network.Network` runs it as a `daemon.Daemon` for each node, and `line.Line` is the common case.
`compose_file` and `compose_line` run it in containers instead. `bench` times transfers on any of these.
"""
