"""The sending daemon: it feeds a protocol sender with blocks, and answers for the result.

`sender.run_sender` is the entry point, and `watch` runs it batch after batch. A `packer.Packer` reads and
seals each block that the node asks for. One-way, `departures` and `refusals` see that the packets really left
the machine. `outcome` does what remains once a transfer has arrived, and `clock` dates a keyed one.
"""
