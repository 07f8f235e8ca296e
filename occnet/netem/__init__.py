"""A link's impairments in user space: netem specs, capacity traces, schedules and their records.

`shim.open_shim` is the entry point, and gives a `Shim` that a driver puts between a node and its socket. That
is an `emulator.Emulator`, which takes a `spec` or a `trace` through the `stages`, or else a replay of one of
the `schedules`.
"""
