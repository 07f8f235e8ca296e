"""The receiving daemon."""
