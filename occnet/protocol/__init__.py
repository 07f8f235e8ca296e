"""The link protocol and the nodes that speak it, with no sockets and no clock.

A `node.Node` takes datagrams and the time, and gives back datagrams, events and one deadline. The nodes of a
file transfer are in `sender`, `relay` and `receiver`, and a tunnel's ends are in `tunnel`. All are built from
the same two halves: `inbound` for what comes from upstream, and `outbound` for what goes to a next hop, at
the rate that `congestion` finds. `mesh` joins several next hops, `stream` carries a tunnel's records over one
link, and `path_mtu` stands below them all. A standing daemon wraps its node in a `supervisor.Supervisor`.
"""
