"""How one end's `--memory` is divided among its connections, or its datagrams.

Half is set aside so that each connection can always buffer a little each way, whatever the others do: that is
what limits their number. The rest is in pools, from which the busy ones borrow.
"""

from occnet.limits import BASE_WINDOW, MAX_CONNECTIONS

BOOKKEEPING = 256  # about what it costs to keep a piece of data apart, besides its bytes


class Budget:
    """Shared by all of a node's sessions. Each room is the bytes that are left of a pool."""

    def __init__(self, memory: int) -> None:
        self.most_connections = min(MAX_CONNECTIONS, memory // 2 // (2 * BASE_WINDOW))
        self.connections = 0
        self.receive_room = self.receive_pool = memory // 4  # for windows, or for datagrams that have come
        self.datagram_room = memory // 4  # for those that wait for the link
        self.unsent_room = self.gap_room = self.queue_limit = memory // 16
        self.unacknowledged_room = memory // 8

    @property
    def is_full(self) -> bool:
        return self.connections >= self.most_connections
