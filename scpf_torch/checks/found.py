"""Did the run find any objects, and did its settings rest on the data?

The other checks judge how well the known objects fit. Where there are none, they all pass.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from scpf_torch.checks.matching import Counts
from scpf_torch.checks.record import SensorFit
from scpf_torch.checks.stretches import Stretches, Wording, count_surprise, surprising
from scpf_torch.checks.table import Check
from scpf_torch.core.sampling import time_step
from scpf_torch.core.scene import SceneSettings
from scpf_torch.core.tensors import as_array
from scpf_torch.kernels.compiled.jit import Floats
from scpf_torch.model.base import Model

SETTLING = 10  # scans in which a filter finds a scene that is there
_SHORTEST = 5  # scans: in fewer, a new object may not be confirmed and then matched
_FOLLOWED = 0.3  # matches a scan; one object that is seen half the time gives more
_EXPECTED = 3.0  # a model that expects so many objects seldom gets none
_FEWEST_DETECTIONS = 20  # with fewer, it is no surprise that none belong together
_NEXT_TO_NOTHING = 0.1  # matches, as a share of the detections that call for an explanation
_SINGLE = 1.2  # detections in the average scan, where nearly each has a time of its own


def settings_checks(model: Model) -> list[Check]:
    """A failed check if any of the model's settings is a placeholder, and otherwise none."""
    given = model.settings
    names, cause = given.placeholders() if isinstance(given, SceneSettings) else ([], "")
    if not names:
        return []
    message = (
        f"the settings {', '.join(names)} could not be estimated and are placeholders, because "
        f"{cause}. Give these settings if you know them"
    )
    return [Check.at_most("settings", "all scans", len(names), 0, message)]


def found_checks(sensors: Sequence[SensorFit], wording: Wording, model: Model) -> list[Check]:
    """Was any object followed, by any sensor, and do the objects explain more than a trifle?"""
    if not sensors:
        return []
    order = np.concatenate([fit.steps for fit in sensors]).argsort()
    times = np.concatenate([fit.times for fit in sensors])[order]
    counts = Counts(*np.concatenate([fit.counts for fit in sensors], 1)[:, order])
    stretches, scans = Stretches(times, wording), len(times)
    long = stretches.lengths >= min(SETTLING, scans)
    best = float((stretches.sums(counts.matched) / stretches.lengths)[long].max())
    totals = np.sum([counts.matched, counts.unexplained, counts.clutter], 1)
    matched, unexplained, false = totals.tolist()
    where, expected = stretches.where(), float(counts.expected_objects[0])
    # A model with a parent may be about the clutter alone, and allow no objects at all.
    judged = scans >= _SHORTEST and (counts.expected_objects.any() or not wording.has_parent)
    is_due = scans >= SETTLING and expected >= _EXPECTED
    is_due |= unexplained >= _FEWEST_DETECTIONS and matched < _NEXT_TO_NOTHING * unexplained
    is_due |= scans >= SETTLING and not wording.has_parent and matched < 1
    if judged and is_due and best < _FOLLOWED:
        finding = (
            f"the scene was never found: at best {best:.2g} detections a scan matched known "
            f"objects, and the model expects {expected:.3g} objects in the first"
        )
    elif (
        judged
        and scans >= SETTLING
        and matched < _NEXT_TO_NOTHING * (unexplained - false)
        and count_surprise(unexplained, false) > surprising()
    ):
        finding = (
            f"next to nothing was followed: {matched:.0f} detections matched known objects, and "
            f"{unexplained - false:.0f} more than the clutter accounts for matched none"
        )
    else:
        message = f"{where}: up to {best:.3g} detections a scan matched known objects"
        return [Check("found", where, best, _FOLLOWED, True, message)]
    cause = _likely_cause(times, counts, model)
    message = f"{where}: {finding}. So the estimates say little or nothing about the data. {cause}"
    return [Check("found", where, best, _FOLLOWED, False, message)]


def _likely_cause(times: Floats, counts: Counts, model: Model) -> str:
    """Why nothing was followed in T scans with these times and counts (T,), and what to do."""
    sizes = counts.matched + counts.unexplained
    filled, step = sizes[sizes > 0], time_step(times)
    if not len(filled):
        return "The scans hold no detections"
    if not callable(model.survival):
        survival = float(np.mean(as_array(model.survival, "survival")))
        if (lives := survival ** (step / model.survival_time)) < 0.5:
            return (
                f"An object survives from one scan to the next with the probability {lives:.2g}, "
                f"since `survival` refers to a time of {model.survival_time:g} and the scans are "
                f"{step:.3g} apart: raise `survival` or `survival_time`"
            )
    # Chance alone leaves a scan of this mean size empty with the probability exp(-size).
    if 2 * len(filled) <= len(sizes) + 1 and math.exp(-filled.mean()) < _NEXT_TO_NOTHING:
        return (
            f"Only {len(filled)} of the {len(sizes)} scans have detections, and the others count "
            "as misses of every object. If those were not examined, give the rows a column `time` "
            "in place of `frame`"
        )
    if filled.mean() < _SINGLE and len(filled) >= _FEWEST_DETECTIONS:
        return (
            "Nearly every scan has a single detection. If each has a time of its own, group them "
            "into scans that each look at all the objects"
        )
    if counts.expected_objects.max() < _NEXT_TO_NOTHING * _FOLLOWED:
        return (
            "The model expects next to no objects: raise `initial_objects` or the birth rate, "
            "which is for one unit of time"
        )
    return (
        "Either the detections are all clutter, or the objects move further between scans than the "
        "model allows, or the noise is understated: check the units, the noise, and the motion"
    )
