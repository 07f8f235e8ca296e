"""The paper's experiment, without sockets.

`simulator.simulate` runs the trials of an `Experiment`. For each, `traffic` makes a schedule, `propagation`
takes the blocks down the line, and `generation` finds when they decode. `estimates` sums the trials up,
`bounds` has the theorems to set beside them, and `reference` is the slow codec that checks the fast one.
"""
