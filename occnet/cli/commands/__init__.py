"""One module to a command, each with `configure(parser)` and `run(arguments) -> int`.

To add a command, write such a module and name it in `main.COMMANDS`.
"""
