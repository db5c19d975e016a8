"""Keeps the package usable in a forked child, such as a `multiprocessing.Pool` worker.

GNU OpenMP, which torch and Numba use on Linux, does not start its threads again after a fork, and
waits for the parent's for ever. On one thread it waits for none, so a child gets one.
"""

import ctypes
import sys
from contextlib import suppress


def keep_to_one_thread() -> None:
    """Call this in a new child. It imports nothing, and touches only what the parent had loaded."""
    if "scpf_torch.core" not in sys.modules:
        return
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    numba, pool = sys.modules.get("numba"), sys.modules.get("numba.np.ufunc.omppool")
    with suppress(ValueError):  # Numba has not started its threads
        if numba and pool and numba.threading_layer() == "omp":
            # Numba ends any child of the process that last launched its pool, however few threads
            # it asks for. The launch starts none, and makes this process the one.
            ctypes.CFUNCTYPE(None, ctypes.c_int)(pool.launch_threads)(1)
            numba.set_num_threads(1)
