"""Float32 mixtures beside a float64 parent, on a device.

The model and the search stay in float64, since differences and the product over a scan need its
digits. The mixtures are stored, corrected and merged in float32.
"""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from scpf_torch.core.gaussian import Linearised
from scpf_torch.daughter.gated import Innovations, check_precision
from scpf_torch.kernels.interface import Loadings
from scpf_torch.model.program import DAUGHTER

_NARROW = {DAUGHTER + x for x in ("weights", "means", "covariances")} | {"gaussian.objects"}


def widened(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A state whose mixtures are float64."""
    wide = _NARROW | {DAUGHTER + "unseen"}
    return {name: x.double() if name in wide else x for name, x in state.items()}


def narrowed_state(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A state whose mixtures are float32."""
    return {name: x.float() if name in _NARROW else x for name, x in state.items()}


def narrowed(innovations: Innovations) -> Innovations:
    """The input of an update, with its Gaussians in float32, if that can resolve the noise."""
    terms, extra = innovations.terms, innovations.terms.extra_variance
    detections = terms.detections.float()
    terms = terms._replace(
        mixture=terms.mixture.to(detections),
        newborn=terms.newborn.to(detections).reweighted(terms.newborn.weights),
        expected=Linearised(*(x.float() for x in terms.expected)),
        detections=detections,
        extra_variance=None if extra is None else extra.float(),
    )
    check_precision(terms)
    loadings = innovations.loadings and Loadings(*(x.float() for x in innovations.loadings))
    return innovations._replace(terms=terms, loadings=loadings)
