"""What `forking` loads once for all nodes."""

import importlib
import os

# As `occnet` sets it before numpy is loaded. A thread pool would not survive the fork.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# pytest is among them because multiprocessing has each child import the main program again.
for name in (
    "numpy.random",
    "trio",
    "cryptography.hazmat.primitives.ciphers.aead",
    "zstandard",
    "sqlite3",
    "pytest",
):
    importlib.import_module(name)
