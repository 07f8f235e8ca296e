"""The stages that a packet passes in an emulated link.

`channel.Channel` is the entry point, and settles each packet's fate: `dice` draws what is random, and
`bottlenecks` make packets wait for each other. `delay_line` holds their bytes meanwhile.
"""
