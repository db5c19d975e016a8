"""The base of whatever follows a run."""

from __future__ import annotations

from scpf_torch.inference.filter import Estimate, ScanFilter


class Observer:
    """Follows a run of `infer`: a progress bar, a log, a checkpoint. Override what you need."""

    def start(self, tracker: ScanFilter, total: int) -> None:
        """Called before the first of `total` scans. If it restores the filter, the run resumes."""

    def step(self, tracker: ScanFilter, estimate: Estimate) -> None:
        """Called after each scan."""
