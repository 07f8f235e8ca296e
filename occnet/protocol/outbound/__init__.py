"""What a sender or a relay does to get packets to a next hop.

`next_hop.NextHop` is the entry point. Each transfer has a *flow* to it: a `feedback_flow`, whose `repair`
queue knows which rows the hop still needs, or a `one_way_flow`, which is a queue of finished packets. The
hop's one `scheduler.Scheduler` lets the flows take turns.

A flow travels on a `link.Link`, which has a `builder` to make and number its packets, a congestion controller
to set its rate, and a `pacer` to keep to that. A `feedback_link` also hears the hop's reports.
"""
