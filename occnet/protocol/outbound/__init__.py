"""What a sender or a relay does to get packets to its next hops."""
