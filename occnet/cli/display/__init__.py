"""What people and scripts read.

A daemon's events go to one of the `reports`: JSON lines, or words. `summary` has the words, and `gauge` and
`bars` show progress. `output` writes the lines of every command, and `sim_report` the result of `occnet sim`.
"""
