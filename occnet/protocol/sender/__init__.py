"""The sender, with feedback and one-way."""
