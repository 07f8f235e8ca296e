"""Bytes to packets and back, as docs/wire.md specifies. Bad bytes raise MalformedError and nothing else."""
