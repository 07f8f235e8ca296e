"""The three daemons: trio, sockets, threads for the disk, and the one loop that drives a protocol node."""
