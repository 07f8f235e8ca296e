"""Addresses, UDP sockets and the system calls behind them.

The driver reads from a `udp.UdpSocket` upstream, and sends through a `downlink.Downlink` for each next hop. A
downlink resolves the hop's name with `addresses`, chooses among its sockets, and hands packets to a
`send_queue`, which spreads them out in time. `syscalls` reads many datagrams for one call, and `errors`
reads what the kernel says against those that were sent.
"""
