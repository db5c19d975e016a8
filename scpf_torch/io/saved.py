"""Moved to `scpf_torch.io.results.saved`."""

from scpf_torch.io.results.saved import ARRAYS, read_tables, write_arrays

__all__ = ["ARRAYS", "read_tables", "write_arrays"]
