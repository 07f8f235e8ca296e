"""The link protocol and the three kinds of node, with no sockets and no clock.

A node takes datagrams and the time, and gives back datagrams, events and one deadline. A sender is a
source and an outlet, a receiver is an inlet and a sink, and a relay is an inlet and an outlet around the
same blocks.
"""
