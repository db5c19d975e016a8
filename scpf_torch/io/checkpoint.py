"""Moved to `scpf_torch.io.results.checkpoint`."""

from scpf_torch.io.results.checkpoint import Checkpoint, remove_checkpoint, write_checkpoint

__all__ = ["Checkpoint", "remove_checkpoint", "write_checkpoint"]
