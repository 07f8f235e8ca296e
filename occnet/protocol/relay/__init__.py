"""The relay.

`node.Relay` is the entry point. It joins the table of `inbound` to the next hops of `outbound`, with a
transfer from `feedback` or from `one_way` for each that passes. `forwarder.Forwarder` stands in its place
when recoding is off.
"""
