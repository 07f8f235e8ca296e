"""Errors, split by whose fault they are. Each message is one line that names the cause."""


class OccnetError(Exception):
    """The base of every error that occnet raises on purpose."""


class UsageError(OccnetError, ValueError):
    """The caller asked for something that cannot work. The command line exits with 2."""


class TransferError(OccnetError):
    """The network, a disk or the other end let a sound request down. The command line exits with 1."""


class MalformedError(OccnetError):
    """Bytes from the network do not parse. Nodes count this; it never reaches a caller."""


class RefusedError(TransferError):
    """The receiver will not store this transfer. Trying again would not help, so nothing of it is kept."""


class TryAgainError(TransferError):
    """This attempt is over, but a new one can resume from what is on the receiver's disk."""


class StaleCopyError(TryAgainError):
    """Bytes that the receiver offered to reuse differ from the source. A new attempt will send them."""


class OlderNodeError(TryAgainError):
    """A node of the chain speaks only wire version 1. A new attempt can speak that."""
