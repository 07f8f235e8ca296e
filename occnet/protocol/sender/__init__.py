"""The sender. It asks its driver for sealed blocks, and never reads a file itself.

`base.Sender` is what a driver sees of either mode. `feedback.FeedbackSender` answers for each block in its
`window` until the receivers in its `roster` have it. `destinations` finds who those are, `skipping` what they
have already, `transit` where blocks wait on the way, and `watchdog` when to give a receiver up.
`one_way.OneWaySender` has `protection` choose between parity and interleaving, `generations` make the parity,
and a `group_coder` for each next hop code the blocks.
"""
