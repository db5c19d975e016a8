"""What `fit` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from scpf_torch.calibration.bounds import Coordinate
from scpf_torch.calibration.scoring import Array
from scpf_torch.errors import InputError
from scpf_torch.markup import as_html, as_text
from scpf_torch.model.base import Model
from scpf_torch.posteriors import arviz_posterior, check_draws


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """K fitted numbers, with a Gaussian distribution for their unconstrained coordinates.

    Attributes:
        model: The model at the fitted settings, which are its `settings`. Fitted parameters and
            modules are left at their estimates, in place.
        log_likelihood: That of the scans under it.
        history: A row for each step: `scans` used, `loss` per scan, and each number.
        converged: Whether the search ended at a maximum.
        warnings: What to know before trusting the numbers.
        options: The `filter`, `method` and other options of the likelihood.
        differenced: The numbers whose gradient came from finite differences, because the model
            passes them through plain Python. That of the others came from autograd.
        notes: How the fit was made, where that is not the usual way.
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
    differenced: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def covariance(self) -> pd.DataFrame:
        """(K, K) that of the estimates, in their own units."""
        names = [each.name for each in self._coordinates]
        slopes = [
            each.derivative(x) for each, x in zip(self._coordinates, self._place, strict=True)
        ]
        return pd.DataFrame(self._covariance * np.outer(slopes, slopes), names, names)

    @property
    def estimates(self) -> pd.DataFrame:
        """By setting: `start`, `estimate`, `standard_error`, and the 95% interval `low`, `high`."""
        rows, errors = {}, np.sqrt(self._covariance.diagonal())
        for each, place, error in zip(self._coordinates, self._place, errors, strict=True):
            estimate, low, high = each.value(place + error * np.array([0, -1.96, 1.96]))
            rows[each.name] = each.start, estimate, error * each.derivative(place), low, high
        columns = ["start", "estimate", "standard_error", "low", "high"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("setting")

    def to_arviz(self, draws: int = 1000, chains: int = 4, seed: int = 0) -> Any:
        """Independent draws from the Gaussian: an `InferenceData`, or ArviZ 1's `DataTree`."""
        check_draws(draws, chains)
        if not self._coordinates:
            raise InputError("a module's weights get no distribution, and nothing else was fitted")
        places = np.random.default_rng(seed).multivariate_normal(
            self._place, self._covariance, (chains, draws)
        )
        values = {each.name: each.value(places[..., k]) for k, each in enumerate(self._coordinates)}
        return arviz_posterior(values, {})

    def _account(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = f"Fit with log likelihood {self.log_likelihood:.2f}"
        lines = [f"note: {x}" for x in self.notes] + [f"warning: {x}" for x in self.warnings]
        return title, self.estimates.reset_index(), lines

    def __repr__(self) -> str:
        return as_text(*self._account())

    def _repr_html_(self) -> str:
        return as_html(*self._account())
