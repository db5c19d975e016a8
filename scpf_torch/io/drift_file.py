"""Moved to `scpf_torch.io.results.picasso_drift`."""

from scpf_torch.io.results.picasso_drift import NAME, write_picasso_drift

__all__ = ["NAME", "write_picasso_drift"]
