"""What senders and relays need when a node has several neighbours. A line is the simplest case of it.

A node's next hops (`NextHops`) fall into *branches*. Each branch gets everything, and its next hops are
*paths*, which share the work. With feedback, a transfer goes out through a `Fanout`, which has a `PathFlow`
for each next hop and learns a `NetworkMap` from their reports. One-way, `Shares` deals whole blocks to a
branch's paths. Towards its previous hops, a relay has a `LoopGuard`, and an `Inflow` that adds up the rates
of paths that meet there.
"""
