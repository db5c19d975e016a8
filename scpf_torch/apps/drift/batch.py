"""Moved to `scpf_torch.smoothing.static_map.estimator`."""

from scpf_torch.smoothing.static_map.estimator import (
    BURST_MAP,
    REPRODUCED,
    SHAKING,
    SUPPORT,
    BatchFit,
    burst_map,
    estimate_static,
)
from scpf_torch.smoothing.static_map.estimator import EMITTER_MAP as SITE_MAP
from scpf_torch.smoothing.static_map.estimator import emitter_map_from as site_map_from

__all__ = [
    "BURST_MAP",
    "REPRODUCED",
    "SHAKING",
    "SITE_MAP",
    "SUPPORT",
    "BatchFit",
    "burst_map",
    "estimate_static",
    "site_map_from",
]
