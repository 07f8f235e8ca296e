"""The bytes of a tunnel, in two layers.

Between neighbours, `packets` carry records and their repairs, and a `status` says which have come. Between
the two ends, `records` are sealed one by one and hold `frames`. Both layers acknowledge with `acks`.
"""
