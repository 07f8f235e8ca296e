"""What runs a protocol node for real: trio, sockets, and threads for the disk.

Each daemon has one entry point, which takes its `settings`: `send.sender.run_sender`, `relay.run_relay` and
`receive.receiver.run_receiver`. It opens a `runtime.Runtime`, which holds the key, the sockets of `net`, the
shims and the `metrics`, and gives its node to the `driver.Driver`, the loop that all of them share. `tempo`
paces that loop, and `checks` refuses settings that cannot work together.
"""
