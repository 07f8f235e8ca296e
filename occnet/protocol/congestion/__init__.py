"""How fast a link may be sent on. docs/rate-control.md has the rules.

A link asks its `Controller` (controller.py) for a rate and a window. With feedback, `phases` puts limits
over the rate that `steering` finds. They go by a `queue_gauge` and a `loss_gauge`, which read the link's
`measurements`. `return_path` finds the rate of the reports themselves.
"""
