"""Carries a tunnel's sealed records from neighbour to neighbour. `protocol.tunnel` makes and reads them.

A file can wait for a block to fill; a keystroke cannot. So each record goes out at once as a short packet,
and repairs over the latest records follow in the link's idle time. A loss is then mended in a few packet
times, and a resend a round trip later is only the backstop.

Each link numbers its symbols for itself. A relay passes a record on the moment that it arrives or is decoded,
in any order, and makes fresh repairs from what it has passed on. It holds nothing that the ends cannot send
again, so it may restart, and a record may take any path.

From the bottom up:

- `repairs` decides how many repairs are due, and `lanes` sends and receives one series of symbols.
- A `Port` joins two lanes each way to one neighbour, and exchanges statuses with it.
- A `Side` has a tunnel's ports towards one end, and chooses among them: see `upstream` and `downstream`.
  `one_way` has their counterparts for links without feedback.
- A side hands what it receives to a `RecordSink`: at a `relay` the other side, and at an end the session.
- `TunnelTable` holds a listening node's tunnels.
"""
