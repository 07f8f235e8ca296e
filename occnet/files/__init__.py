"""Paths and pipes to and from the byte stream. Everything here blocks, and is called from threads."""
