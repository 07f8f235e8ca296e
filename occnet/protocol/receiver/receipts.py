"""Writes a transfer's receipts, the receiver's sealed word to the sender."""

from occnet.protocol.node import Context
from occnet.protocol.receiver.progress import StorageProgress
from occnet.wire.end_seal import EndSeal
from occnet.wire.end_to_end.receipt import Receipt, Verdict


class ReceiptWriter:
    """Its owner keeps the verdict and the counts up to date."""

    def __init__(self, context: Context, transfer: int) -> None:
        self.verdict = Verdict.RECEIVING
        self.settled = 0  # blocks that are stored
        self.work = 0  # grows whenever the receiver gets any further
        self.news = 0  # changes when a receipt should not wait
        self._key = context.key
        self._transfer = transfer
        self._identity = context.draw(64).to_bytes(8)  # by which the sender tells a restart
        self._written = 0
        self._seal: EndSeal | None = None  # a one-way transfer never needs it

    def write(self, progress: StorageProgress, reason: str) -> bytes:
        receipt = Receipt(
            self.verdict,
            self.settled,
            self.work,
            progress.stored_bytes,
            progress.reused_bytes,
            progress.held,
            reason,
        )
        self._seal = self._seal or EndSeal(self._key, self._transfer, "receipt")
        self._written = (self._written + 1) & 0xFFFF_FFFF
        return self._seal.seal(self._identity + self._written.to_bytes(4), receipt.pack())
