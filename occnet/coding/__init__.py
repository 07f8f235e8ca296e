"""Overlapped chunked codes over GF(2): the chunk layout, the band basis and the two chunk orders."""
