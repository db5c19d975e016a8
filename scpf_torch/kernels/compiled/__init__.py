"""The Numba back end: plain loops on the tensors' own memory, threaded over particles."""
