"""Runs the tests on other processors. `machines` makes a Python for each, and `__main__` picks its tests."""
