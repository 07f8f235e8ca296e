"""Gets packets across a link that drops large ones without a word, after RFC 8899.

A link with feedback has a `black_holes.BlackHoleDetector`, which sees in the reports when none of its largest
packets arrive. It tells the node's `layer.SizingLayer`, through which the driver passes every datagram. The
layer runs a `search.SizeSearch` with that neighbour, and from then on cuts what is too large into parts,
which the neighbour's `parts.Reassembler` joins.

Parts multiply a link's loss, so they are only a bridge: the hop reports carry the size that was found to the
sender, whose `SymbolSizer` makes its further blocks fit.
"""
