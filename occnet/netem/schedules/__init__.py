"""Schedules: reading, recording, replaying, and their capacity."""
