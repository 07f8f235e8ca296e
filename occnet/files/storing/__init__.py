"""A stream, verified and stored.

`Destination` stands for `--out`, and opens a `Sink` for each transfer: a `PipeSink`, or a `FolderSink`. A
sink takes pieces with `store` until it is `complete`, and then delivers them with `commit`. After a failure
it is given `abandon`, and perhaps `salvage` before that. `journal` refuses replays.

A folder sink is made of these, in the order in which a transfer meets them:

    partial       the resume state: a folder under --out, and a log of what is in it
    layout        where each entry of the manifest lies in the stream
    filesystem    where each is staged, and whether it can be stored there at all
    survey        what is already there under their names
    refusals      the names that those two have found they cannot store
    adoption      progress that attempts with another manifest have left
    staging       a staged file for each entry
    content       which bytes the receiver has, and where
    verification  whether they are the sender's
    delivery      giving the files their names

`bulk` takes many small files through staging and delivery in batches.
"""
