"""File transfer over UDP through chains of lossy relays."""
