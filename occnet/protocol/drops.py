"""The words for each of a node's own limits, by the reason under which its drops are counted."""

from occnet.limits import MAX_APERTURE, MAX_BLOCK_SYMBOLS, MAX_HOPS, MAX_OPEN_TRANSFERS

LIMITS = {
    "busy": f"the limit of {MAX_OPEN_TRANSFERS} open transfers has been reached",
    "block_too_large": (
        f"its blocks take more than half of --memory, or pass the limits of {MAX_BLOCK_SYMBOLS} symbols "
        f"and an aperture of {MAX_APERTURE}"
    ),
    "too_many_hops": f"it has passed the limit of {MAX_HOPS} links, so the chain may run in a circle",
    "memory_full": "--memory is full",
    "evicted_block": "--memory is full, so unfinished blocks are being given up",
    "evicted_transfer": (
        f"--memory or the limit of {MAX_OPEN_TRANSFERS} open transfers has been reached, "
        "so silent transfers are being given up"
    ),
    "tunnel_queue_full": "the next link cannot keep up with a tunnel; lower its entry's --rate",
    "queue_full": (
        "the next link cannot keep up with the sender, and its queue has reached half of --memory; "
        "lower the sender's --rate"
    ),
}
