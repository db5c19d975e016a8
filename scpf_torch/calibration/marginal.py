"""The log marginal likelihood of whole recordings, as a differentiable tensor."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from pyro.ops.integrator import register_exception_handler
from pyro.ops.provenance import get_provenance, track_provenance
from torch import Tensor

from scpf_torch.calibration.likelihood import Likelihood
from scpf_torch.calibration.segments import tensors_of
from scpf_torch.core.scans import Scan
from scpf_torch.errors import InputError
from scpf_torch.model.base import Model
from scpf_torch.model.methods import DEFAULT, method_named


def log_likelihood(
    model: Model,
    scans: Iterable[Scan] | Sequence[Iterable[Scan]],
    *,
    proposal: Model | None = None,
    segment: int | None = None,
    **options: Any,
) -> Tensor:
    """log p(scans), with the objects and the parent summed out, in float64.

    It is differentiable in every tensor that the model was made from and in the detections, and the
    same arguments give the same value. Use it as a `pyro.factor` in any Pyro model. The model's own
    sites are hidden from that one, except that `pyro.condition` can observe them.

    A list of R recordings, of any lengths, gives the shape (R,) from one batched pass. The model's
    tensors may then have the batch (R,), which gives each recording its own value. With a single
    recording, a batch (B,) gives the likelihoods of B values. A parent that is summed out by
    particles allows no such batch, and takes the recordings in turn.

    Args:
        model: The model.
        scans: A recording, as scans in the order of their times, or a list of recordings.
        proposal: Asks for particles, drawn under this model. With a fixed one the value is smooth
            in the parameters of `model`, as NUTS needs.
        segment: The number of scans whose graph is held at once; by default at least 256 and the
            root of their number. With several segments, only leaf tensors get a gradient.
        **options: See `Options`. Here `filter` defaults to "pmb", or to "extended" for a sensor
            with `returns`, and `particles` to 32. The method "auto" takes one Gaussian state if
            that can hold every site, and else particles.

    Returns:
        Minus infinity for a recording that the model cannot explain.
    """
    if not (segment is None or (isinstance(segment, int) and segment >= 1)):
        raise InputError(f"segment must be a whole number of 1 or more, not {segment!r}")
    if proposal is not None and not method_named(options.get("method") or DEFAULT).samples:
        raise InputError(
            f"a proposal is for particles, and the method {options['method']} has none"
        )
    likelihood = Likelihood(model, scans, options, particles=proposal is not None)
    for warning in likelihood.warnings:
        warnings.warn(warning, stacklevel=2)
    total = likelihood.evaluate(model, likelihood.draw(proposal or model), segment).total
    if likelihood.drawing:
        return track_provenance(total, get_provenance(tensors_of(model)))
    return total


# NUTS tries values so far out that a noise underflows to 0, and a model refuses those. Pyro has run
# the model once before it starts, so a refusal from then on is a step to reject, and no mistake.
register_exception_handler("scpf_torch", lambda error: isinstance(error, InputError), False)
