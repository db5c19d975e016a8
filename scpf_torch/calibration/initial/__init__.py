"""Initial estimates: the settings that a user left out, from the recording itself.

    neighbours   each detection's nearest neighbours in an earlier and a later scan
    triples      noises, speed and share of objects, fitted to those neighbours with no filter
    scene        `estimate_settings`, which turns that fit into `SceneSettings`
    clusters     whether objects give several detections in a scan
    pilots       short runs of a filter, and the rates that their tracks show
    motion       noises and modes of motion, fitted to such tracks

None of them depends on the unit or the origin of time or space.
"""

from scpf_torch.calibration.initial.scene import InitialEstimates, estimate_settings

__all__ = ["InitialEstimates", "estimate_settings"]
