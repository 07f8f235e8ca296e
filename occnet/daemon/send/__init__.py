"""The sending daemon."""
