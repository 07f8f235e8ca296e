"""The receiving daemon: it takes the protocol's full blocks to a folder or a pipe.

`receiver.run_receiver` is the entry point, and decides when the daemon ends. `storage.Storage` gives each
transfer a `worker.Worker`, a task that runs the transfer's `unpacker.Unpacker` in threads and reports to
its state machine. Before a transfer may write, `claims` sees that no other one has the same place, and
`replays` that it is not a recording.
"""
