"""What a sender or a relay does to get a file's blocks to a next hop.

Each transfer has a *flow* to each next hop, which takes its turns on a `link.Neighbour`. A `feedback_flow`
has a `repair` queue, which knows which rows the hop still needs, and `sharing` divides those among paths. A
`one_way_flow` is a queue of finished packets.
"""
