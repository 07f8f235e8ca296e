"""What `send --watch` knows of its folder.

`watcher.Watcher` is the entry point: it hands out batches of complete files, and is told what became of each.
It hears from `changes` where to look, asks the `ledger` whether what it finds there has been sent, lets the
rest `settle`, and queues that in the `backlog`.
"""
