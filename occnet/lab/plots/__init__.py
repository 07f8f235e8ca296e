"""The pictures. Every module here needs matplotlib.

`figures.pictures` lists those of the manual, `bench_chart` draws a sweep of `occnet bench`, and `charts` has
the look that they share.
"""
