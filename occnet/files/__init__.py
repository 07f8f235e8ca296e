"""Paths and pipes to and from the byte stream. Everything here blocks, and is called from threads.

`reading` makes a stream for the sender, `storing` turns one back into files, and `watching` finds what
appears in a folder. The modules beside them serve more than one of the three.
"""
