"""What `fit` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scpf_torch.calibration.bounds import Coordinate
from scpf_torch.calibration.scoring import Array
from scpf_torch.markup import as_html, as_text
from scpf_torch.model.base import Model
from scpf_torch.posteriors import arviz_posterior, check_draws


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """K fitted settings, with a Gaussian law for their unconstrained coordinates.

    Attributes:
        model: The model at the fitted settings, which are its `settings`.
        log_likelihood: That of the scans under it.
        history: A row for each step: `scans` used, `loss` per scan, and each setting.
        converged: Whether the search ended at a maximum.
        warnings: What to know before trusting the numbers.
        options: The `filter`, `method` and other options of the likelihood.
    """

    model: Model
    log_likelihood: float
    history: pd.DataFrame
    converged: bool
    warnings: list[str]
    options: dict[str, Any]
    _coordinates: list[Coordinate]
    _place: Array
    _covariance: Array

    @property
    def covariance(self) -> pd.DataFrame:
        """(K, K) that of the estimates, in the settings' own units."""
        names = [each.name for each in self._coordinates]
        stretch = [each.stretch(x) for each, x in zip(self._coordinates, self._place, strict=True)]
        return pd.DataFrame(self._covariance * np.outer(stretch, stretch), names, names)

    @property
    def estimates(self) -> pd.DataFrame:
        """By setting: `start`, `estimate`, `standard_error`, and the 95% interval `low`, `high`."""
        rows, deviations = {}, np.sqrt(self._covariance.diagonal())
        for each, place, deviation in zip(self._coordinates, self._place, deviations, strict=True):
            estimate, low, high = each.value(place + deviation * np.array([0, -1.96, 1.96]))
            rows[each.name] = each.start, estimate, deviation * each.stretch(place), low, high
        columns = ["start", "estimate", "standard_error", "low", "high"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("setting")

    def to_arviz(self, draws: int = 1000, chains: int = 4, seed: int = 0) -> Any:
        """Independent draws from the Gaussian: an `InferenceData`, or ArviZ 1's `DataTree`."""
        check_draws(draws, chains)
        places = np.random.default_rng(seed).multivariate_normal(
            self._place, self._covariance, (chains, draws)
        )
        values = {each.name: each.value(places[..., k]) for k, each in enumerate(self._coordinates)}
        return arviz_posterior(values, {})

    def _account(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"Fit with log likelihood {self.log_likelihood:.2f}"
        return title, self.estimates.reset_index(), [f"warning: {x}" for x in self.warnings]

    def __repr__(self) -> str:
        return as_text(*self._account())

    def _repr_html_(self) -> str:
        return as_html(*self._account())
