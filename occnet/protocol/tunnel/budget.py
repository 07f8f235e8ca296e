"""How one end's `--memory` is divided among its connections.

Half is set aside so that each connection can always buffer a little each way, whatever the others do: that is
what limits their number. The rest is a pool from which the busy ones borrow.
"""

from occnet.limits import BASE_WINDOW, MAX_CONNECTIONS

# One loan is at most this part of what is left, so that there is always some left.
_LOAN_SHARE = 4


class Budget:
    """Shared by all of a node's sessions."""

    def __init__(self, memory: int) -> None:
        self.most_connections = min(MAX_CONNECTIONS, memory // 2 // (2 * BASE_WINDOW))
        self.connections = 0
        self.spare = memory // 4  # for windows
        self.unsent_room = memory // 16
        self.unacknowledged_room = memory // 8
        self.queue_limit = memory // 16

    @property
    def is_full(self) -> bool:
        return self.connections >= self.most_connections

    def borrow(self, wanted: int) -> int:
        loan = max(0, min(wanted, self.spare // _LOAN_SHARE))
        self.spare -= loan
        return loan
