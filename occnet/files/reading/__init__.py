"""Paths and pipes, read as a stream."""
