"""Addresses, UDP sockets and the system calls behind them.

The driver has an `uplink.Uplink` for its previous hops, and a `downlink.Downlink` for each next hop, which
resolves the hop's name with `addresses` and chooses among its sockets. Both hand packets to an `outlet`,
whose `send_queue` spreads them out in time. `syscalls` reads many datagrams for one call, and `errors` reads
what the kernel says against those that were sent.
"""
