"""The `occnet` command.

`main.main` is the entry point. It imports one module of `commands`, which declares its options with the help
of `options` and `parsing`. The daemons' commands build their settings and hand them to `serving`, which runs
them under trio and passes their events to `display`.
"""
