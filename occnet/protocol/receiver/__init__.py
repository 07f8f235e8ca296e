"""The receiver's protocol: it gathers packets into blocks, and says what has become of each transfer.

`node.Receiver` is the entry point. It keeps a `transfer.ReceiverTransfer` for each transfer, whose life is
the state machine in `states`. Its blocks grow in a `gathering`, and `receipts` tells the sender of them.
Solving and storing are slow, so they are the driver's: it takes `transfer.Job`s from `Receiver.jobs`, and
tells the transfer how each went with a `progress.StorageProgress`.
"""
