"""What a relay or the receiver does with datagrams from upstream.

Both are a `table.ListeningNode`. It puts each batch through `admission.Admission`, which checks the seal and
has the link's `IncomingLink` count it, and then hands it to its `transfer.Transfer`, by way of
`reordering` if it is one-way. Transfers keep their blocks within the node's `memory`. With feedback, each has
a `reports.Reporter`, which decides when to tell upstream how things stand.
"""
