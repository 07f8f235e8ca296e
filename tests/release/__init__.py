"""Holds today's code to the two promises: what was written against a release, or stored by it, still works.

`tools.releases` builds each release from the repository's history, and the tests that take the `old` fixture
run it beside today's code. They skip in a clone without history. The others need only `fixtures/`, which each
release wrote when `make_fixtures` was run, and which must never be changed to make a test pass.
"""
