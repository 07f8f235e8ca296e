"""The names of a transfer that cannot be stored, and why."""

from occnet.errors import RefusedError, TransferError


class Refusals:
    """With `each_alone` a refusal is noted, and the other names go on. Without it, the first is raised."""

    def __init__(self, *, each_alone: bool) -> None:
        self.each_alone = each_alone
        self.reasons: dict[bytes, str] = {}

    def __bool__(self) -> bool:
        return bool(self.reasons)

    def __contains__(self, path: bytes) -> bool:
        """All that lies in a refused folder is refused with it."""
        while self.reasons and path:
            if path in self.reasons:
                return True
            path = path.rpartition(b"/")[0]
        return False

    def add(self, path: bytes, error: TransferError) -> None:
        if not self.each_alone:
            raise error
        if path not in self:
            self.reasons[path] = str(error)

    def summary(self) -> RefusedError:
        first, *others = self.reasons.values()
        return RefusedError(first + (f" ({len(others):,} more refused)" if others else ""))
