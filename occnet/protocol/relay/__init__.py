"""The relay, with feedback and one-way."""
