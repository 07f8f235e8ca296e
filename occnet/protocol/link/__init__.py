"""The link layer: all that a node does for one neighbour, whatever it carries and in either direction.

`neighbour.Neighbour` is the entry point. It knows by its `liveness` whether the neighbour is there, probes
when it is not, and has one `scheduler` in which everything for that neighbour takes turns. A file's flow and
a tunnel's port are each an `exchange` with it, and know only what to send and what has arrived.

Packets leave on a `link`, which has a `builder` to number and seal them, a controller to set its rate and a
`pacer` to keep to that. A `feedback_link` also hears the neighbour's reports. They are made at the other end,
from what `incoming` has counted, when a `report_timer` says so.
"""
