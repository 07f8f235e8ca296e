"""A tunnel's two ends: programs' connections and datagrams go into sealed records, and come out again.

`protocol.stream` carries the records, promptly and almost surely, but in no order and perhaps twice. The ends
make up the difference.

- `FeedbackEntry` and `Exit` are the nodes, and `OneWayEntry` is the entry of a tunnel without feedback.
- A *payload* is what a tunnel carries. `Connections` has many a `Connection`, each with its own `states` and
  `buffers`. `DatagramFlows` cuts datagrams up and joins them again, and `timeliness` says how long they wait.
- A `Session` seals a payload's frames under keys that the ends have agreed on. Its `tracks` send again what a
  relay has lost in a restart, and its `Keepalive` notices when the other end is gone.
"""
