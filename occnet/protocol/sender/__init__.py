"""The sender. It asks its driver for sealed blocks, and never reads a file itself.

`base.Sender` is what a driver sees of either mode. `feedback.FeedbackSender` keeps each block until the
receivers in its `roster` have it; `destinations` finds who those are, `skipping` what they have already, and
`watchdog` when to give one up. `one_way.OneWaySender` has `protection` choose between parity and
interleaving, `generations` make the parity, and a `group_coder` for each next hop code the blocks.
"""
