"""Lines of real processes and containers."""
