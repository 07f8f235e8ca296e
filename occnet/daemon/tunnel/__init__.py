"""The daemons at a tunnel's ends: they join the protocol's connections and datagrams to programs.

`entry.run_entry` and `exit.run_exit` serve sockets. `entry.open_entry` and `exit.serve_streams` serve Python
code instead. Either way a connection is a `stream.TunnelStream`; `splice` copies between one and a TCP
socket, which the exit's `dialler` connects. `udp` has the sockets for datagrams, and `journal` keeps
recordings of one-way tunnels out.
"""
