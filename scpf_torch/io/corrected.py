"""Moved to `scpf_torch.io.results.corrected`."""

from scpf_torch.io.results.corrected import corrected_copy, rows_of, write_corrected, write_labelled

__all__ = ["corrected_copy", "rows_of", "write_corrected", "write_labelled"]
