"""Reparameterise a model's sites by standard normal noise.

A method of the model then becomes a deterministic function of that noise, which can be linearised.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from scipy import special
from torch import Tensor, distributions
from torch.nn.functional import pad

from scpf_torch.core.gaussian import LOG_TWO_PI, diagonal
from scpf_torch.core.tensors import tiled
from scpf_torch.kernels.shift import Gaussians
from scpf_torch.model import context
from scpf_torch.model.plates import Weighted, weight
from scpf_torch.model.quantiles import Banded, banded, quantile
from scpf_torch.model.sites import Sites

# A heavy-tailed distribution is a normal whose variance is random. That variance is cut into bands
# with these probabilities. Each band takes the value that is exceeded with the probability below.
_BANDS = np.array([0.4, 0.4, 0.17, 0.028, 0.002])
_BEYOND = np.array([0.8, 0.38, 0.09, 0.009, 0.0005])
_MOST_GAUSSIANS = 128  # in the noise's mixture. The search starts from each, so more are too slow
# The share of a discrete site's draws that is spread evenly over its values, so that some
# particles are there when a rare one comes true. It costs at most this share of the others.
_EVEN_SHARE = 0.25


class Draw(NamedTuple):
    """A site's distribution `fn`, its `value` (B, ...), and whether the noise decided that."""

    fn: Any
    value: Tensor
    driven: bool


class Reparameterised(Messenger):
    """Makes sites a function of noise (B, S), a row for each of B cases.

    Normal sites, mixtures of them, and sites with a quantile function each take the next columns,
    or zeros once those run out. Any other site is drawn.

    Args:
        noise: (B, S).
        fixed: (N, ...) values for sites that would be drawn.
        sampled: Names of sites to draw, although noise could drive them.
        particles: N, where the rows are copies of N particles in turn, which share their draws.
            Given this, heavy tails become mixtures of normals, and rare values are favoured.
        stepping: Whether any other continuous site becomes such a mixture too. That suits a
            step, but would soften the edges of a constant's prior.

    Attributes:
        draws: Each unobserved site, by name.
        observed: Pyro's message of each of the others.
        laws: The log weights, means and standard deviations of each mixture's noise.
        log_ratio: (N,) the log density of what was drawn, less that of its proposal.
    """

    def __init__(
        self,
        noise: Tensor,
        fixed: Mapping[str, Tensor] | None = None,
        sampled: Collection[str] = (),
        particles: int | None = None,
        stepping: bool = False,
    ) -> None:
        super().__init__()
        self.noise, self.fixed, self.sampled = noise, fixed or {}, sampled
        self.rows, self.particles = len(noise), particles or len(noise)
        self._gaussian, self.stepping = particles is not None, stepping
        self.draws: dict[str, Draw] = {}
        self.observed: dict[str, Any] = {}
        self.laws: dict[str, tuple[Tensor, Tensor, Tensor]] = {}
        self.log_ratio: Tensor | float = 0.0
        self.size, self._parts, self._gaussians = 0, list[Any](), 1

    def run(self, function: Callable[..., Any], *arguments: Any, **sites: Any) -> Any:
        """Call a function under `Sites` with these arguments. Outer handlers see no site of it."""
        with context.sites_hidden(), self, Sites(self.rows, **sites):
            return function(*arguments)

    @property
    def prior(self) -> Gaussians:
        """(N, H) the distribution of the `size` columns used, under which each site has its own."""
        rows = self.particles
        log_weights, means = self.noise.new_zeros(rows, 1), self.noise.new_zeros(rows, 1, self.size)
        deviations = torch.ones_like(means)
        for first, *law in self._parts:  # each Gaussian so far pairs with each of this part's
            chances, centres, spreads = (
                x[:rows] if x.dim() > own else x for x, own in zip(law, (1, 2, 2), strict=True)
            )
            number, old, columns = chances.shape[-1], log_weights.shape[1], centres.shape[-1]
            log_weights = (log_weights[:, :, None] + chances[..., None, :]).flatten(1)
            means, deviations = (x.repeat_interleave(number, 1) for x in (means, deviations))
            means[..., first : first + columns] = centres.tile(old, 1)
            deviations[..., first : first + columns] = spreads.tile(old, 1)
        return Gaussians(log_weights, means, torch.diag_embed(deviations**2))

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["is_observed"]:
            self.observed[name] = msg
            return
        value = None if name in self.sampled else self._drive(name, fn)
        self.draws[name] = Draw(
            fn, self._draw(name, fn) if value is None else value, value is not None
        )
        msg["value"] = self.draws[name].value

    def _noise(self, name: str, width: int) -> Tensor:
        """(B, width) a site's noise."""
        columns = self.noise[:, self.size : self.size + width]
        return columns if columns.shape[1] == width else pad(columns, (0, width - columns.shape[1]))

    def _draw(self, name: str, fn: Any) -> Tensor:
        if name in self.fixed:
            value = self.fixed[name]
        elif self._gaussian and fn.has_enumerate_support and not fn.event_shape:
            value = self._draw_evenly(fn)
        else:
            value = fn.expand([self.rows]).sample()[: self.particles]
        return tiled(value, self.rows // len(value))

    def _draw_evenly(self, fn: Any) -> Tensor:
        """(N,) stratified draws of a discrete site, with `_EVEN_SHARE`."""
        values, number = fn.enumerate_support(expand=False).flatten(), self.particles
        chances = fn.expand([self.rows]).log_prob(values[:, None])[:, :number].T.double().exp()
        even = (chances > 0).double()
        proposal = (1 - _EVEN_SHARE) * chances + _EVEN_SHARE * even / even.sum(1, keepdim=True)
        spots, totals = (torch.randperm(number) + torch.rand(number)) / number, proposal.cumsum(1)
        index = (totals[:, :-1] <= spots[:, None] * totals[:, -1:]).sum(1, keepdim=True)
        self.log_ratio = self.log_ratio + (chances / proposal).gather(1, index)[:, 0].log()
        return values[index[:, 0]]

    def _drive(self, name: str, fn: Any) -> Tensor | None:
        width, base = fn.event_shape.numel(), unwrapped(fn)
        noise = self._noise(name, width).reshape(self.rows, *fn.event_shape)
        value: Tensor | None
        if isinstance(base, distributions.Normal):
            value = base.loc + base.scale * noise
        elif isinstance(base, distributions.MultivariateNormal):
            value = base.loc + (base.scale_tril.to(noise) @ noise[..., None])[..., 0]
        elif isinstance(fn, distributions.MixtureSameFamily):
            value = self._mixture(name, fn, noise)
        elif self._gaussian and self._add_heavy_tails(name, base, width):
            value = base.loc + base.scale * noise
        elif self.stepping and (law := self._add_bands(name, base, noise)):
            value = self._linear(name, base, law, noise)
        else:
            value = quantile(base, noise)
        self.size += width * (value is not None)
        return value

    def _mixture(self, name: str, fn: Any, noise: Tensor) -> Tensor | None:
        parts, width = unwrapped(fn.component_distribution), fn.event_shape.numel()
        if not isinstance(parts, distributions.Normal):
            return None
        shape = (*fn.component_distribution.batch_shape, width)
        loc, scale = parts.loc.reshape(shape), parts.scale.reshape(shape)
        centre, unit = loc.mean(-2, keepdim=True), scale.amin(-2, keepdim=True)
        logits = fn.mixture_distribution.logits.to(noise)
        self.laws[name] = law = logits, (loc - centre) / unit, scale / unit
        self._parts.append((self.size, *law))
        self._gaussians *= logits.shape[-1]
        return (centre + unit * noise.reshape(self.rows, 1, width)).reshape(noise.shape)

    def _add_heavy_tails(self, name: str, base: Any, width: int) -> bool:
        """Make each column a mixture of normals, if the site is one and there is room."""
        if self._gaussians * len(_BANDS) ** width > _MOST_GAUSSIANS:
            return False
        if isinstance(base, distributions.Laplace):
            variances = -2 * np.log(_BEYOND)
        elif isinstance(base, distributions.StudentT | distributions.Cauchy):
            df = base.df.numpy(force=True) if hasattr(base, "df") else np.ones(width)
            df, which = np.unique(df.reshape(-1, width), return_inverse=True)
            variances = df[:, None] / (2 * special.gammaincinv(df[:, None] / 2, _BEYOND))
            variances = variances[which.reshape(-1, width)]
        else:
            return False
        deviations = self.noise.new_tensor(np.sqrt(variances)).expand(self.rows, width, len(_BANDS))
        logits, zeros = self.noise.new_tensor(np.log(_BANDS)), self.noise.new_zeros(len(_BANDS), 1)
        for column in range(width):
            self._parts.append((self.size + column, logits, zeros, deviations[:, column, :, None]))
        self.laws[name] = logits, zeros, deviations
        self._gaussians *= len(_BANDS) ** width
        return True

    def _add_bands(self, name: str, base: Any, noise: Tensor) -> Banded | None:
        """Make each column a mixture of normals, if the site has quantiles and there is room."""
        if (law := banded(base, noise)) is None:
            return None
        _, width, bands = law.means.shape
        if self._gaussians * bands**width > _MOST_GAUSSIANS:
            return None
        for column in range(width):
            own = (x[:, column, :, None] for x in (law.means, law.deviations))
            self._parts.append((self.size + column, law.log_weights, *own))
        self.laws[name] = law.log_weights, law.means, law.deviations
        self._gaussians *= bands**width
        return law

    def _linear(self, name: str, base: Any, law: Banded, noise: Tensor) -> Tensor:
        """(B, ...) the value of a site whose noise is a `Banded` mixture."""
        return (law.centre + law.unit * noise.reshape(law.unit.shape)).reshape(noise.shape)


def normal_residual(site: Any, rows: int) -> tuple[Tensor, Tensor] | None:
    """An observed normal site's whitened residual (B, Y), and its log density (B,) at 0.

    A weight w on the log density, from a scale or a mask, is a factor of sqrt(w) on the residual.
    """
    fn, value, weights = site["fn"], site["value"], None
    base, shape = unwrapped(fn), (rows, *fn.event_shape)
    if isinstance(site["scale"], Tensor) or site["scale"] != 1 or site["mask"] is not None:
        weights = _padded(weight(site), fn.event_dim)
    if isinstance(base, Weighted):
        own = _padded(base.weights, base.event_dim)
        base, weights = unwrapped(base.base_dist), own if weights is None else own * weights
    if isinstance(base, distributions.Normal):
        residual, scale = (value - base.loc) / base.scale, base.scale
    elif isinstance(base, distributions.MultivariateNormal):
        apart = (value - base.loc)[..., None]
        root = base.scale_tril.to(apart)
        residual = torch.linalg.solve_triangular(root, apart, upper=False)[..., 0]
        scale = diagonal(root)
    else:
        return None
    log_peak = -(scale.double().log() + LOG_TWO_PI / 2)
    if weights is not None:
        residual = torch.where(weights > 0, residual * weights.sqrt(), 0.0)
        log_peak = log_peak * weights
    residual, log_peak = (x.expand(shape).reshape(rows, -1) for x in (residual, log_peak))
    return residual.double(), log_peak.sum(1)


def _padded(values: Tensor, dimensions: int) -> Tensor:
    return values.reshape(values.shape + (1,) * dimensions)


def unwrapped(fn: Any) -> Any:
    """A site's distribution, without the `Independent` that `to_event` puts around it."""
    while isinstance(fn, distributions.Independent):
        fn = fn.base_dist
    return fn
