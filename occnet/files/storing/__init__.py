"""A stream, verified and stored."""
