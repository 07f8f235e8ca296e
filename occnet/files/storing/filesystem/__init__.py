"""The receiver's folder as the system presents it, with all the ways in which filesystems differ.

tree        names: looking them up, how they are spelt, and giving them to files
attributes  modes, times and groups
mounts      what is mounted below --out
areas       where each entry is staged, so that a rename can reach its place
volume      whether the filesystem there can hold it
"""
