"""The static sites of a model: their prior, in coordinates where every point is allowed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import identity_transform

from scpf_torch.inference.static.proposals import Values
from scpf_torch.model.base import Parent
from scpf_torch.model.program import Program, Timed
from scpf_torch.model.reparameterised import Reparameterised, unwrapped

_EDGE = 1e-9  # keeps a Sobol point off 0 and 1, whose normal quantiles are infinite


class StaticSites:
    """The sites that a program's plan calls static. Values are dicts of tensors (G, ...)."""

    def __init__(self, program: Program) -> None:
        self.program, self.names = program, program.plan.static
        self._trial = driver = Reparameterised(program.like.new_zeros(2, 0))
        driver.run(program.model.initial, observed=program.conditions)
        draws = {name: driver.draws[name] for name in self.names}
        self._like = {name: draw.value[0] for name, draw in draws.items()}
        self._transforms = {
            k: _transform(x.fn) for k, x in draws.items() if not x.fn.support.is_discrete
        }

    def draw(self, number: int) -> dict[str, Tensor]:
        """Draws from the prior, spread evenly where noise can drive them."""
        program, seed = self.program, int(torch.randint(2**31, ()))
        with torch.device("cpu"):
            sobol = torch.quasirandom.SobolEngine(
                max(self._trial.size, 1), scramble=True, seed=seed
            )
            noise = torch.special.ndtri(
                sobol.draw(number, dtype=torch.float64).clamp(_EDGE, 1 - _EDGE)
            )
        driver = Reparameterised(noise.to(program.like), sampled=self._trial.laws)
        driver.run(program.model.initial, observed=program.conditions)
        return {name: driver.draws[name].value for name in self.names}

    def encode(self, values: Mapping[str, Tensor]) -> Values:
        """The values as points and labels."""
        rows, numbers = len(values[self.names[0]]), self.program.numbers
        points = {name: each.inv(values[name]) for name, each in self._transforms.items()}
        labels = {name: values[name] for name in self.names if name not in points}
        return Values(numbers(points, rows), numbers(labels, rows))

    def decode(self, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        """The inverse of `encode`, and the log (G,) of its Jacobian's determinant."""
        points, labels = values
        sites, stretch = {}, points.new_zeros(len(points))
        for name, like in self._like.items():
            if (transform := self._transforms.get(name)) is None:
                own, labels = labels.tensor_split([like.numel()], 1)
                sites[name] = own.reshape(-1, *like.shape).to(like.dtype)
                continue
            shape = transform.inverse_shape(like.shape)
            own, points = points.tensor_split([math.prod(shape)], 1)
            own = own.reshape(-1, *shape).to(like.dtype)
            sites[name] = transform(own)
            stretch += transform.log_abs_det_jacobian(own, sites[name]).reshape(len(own), -1).sum(1)
        return sites, stretch

    def start(self, values: Mapping[str, Tensor]) -> tuple[Parent, Tensor]:
        """The first parent (G, ...) at these values, and their log prior (G,)."""
        program, rows = self.program, len(values[self.names[0]])
        driver = Reparameterised(program.like.new_zeros(rows, 0), values, self.names)
        parent = driver.run(program.model.initial, observed=program.conditions)
        densities = (driver.draws[name].fn.log_prob(x).double() for name, x in values.items())
        return program.batched(parent, rows, "initial"), torch.stack(list(densities)).sum(0)

    def log_prior(self, values: Mapping[str, Tensor], timed: Timed) -> Tensor:
        """(G,) minus infinity where the model refuses the values at a scan, as a negative noise."""
        program, rows = self.program, len(values[self.names[0]])
        try:
            parent, log_prior = self.start(values)
            driver = Reparameterised(program.like.new_zeros(rows, 0))
            if timed.moves:
                moved = driver.run(
                    program.model.transition, parent, timed.scan, observed=program.conditions
                )
                parent = program.batched(moved, rows, "transition")
            for method in (program.dynamics, program.sensor):
                driver.run(method, parent, timed.scan)
            return log_prior.nan_to_num(-math.inf, -math.inf, -math.inf)
        except ValueError:
            if rows == 1:
                return program.like.new_full([1], -math.inf, dtype=torch.float64)
            halves = (
                {k: x[half] for k, x in values.items()}
                for half in (slice(rows // 2), slice(rows // 2, None))
            )
            return torch.cat([self.log_prior(half, timed) for half in halves])


def _transform(fn: Any) -> Any:
    """From the real numbers to a site's support, unless that depends on other sites."""
    if fn.batch_shape and constraints.is_dependent(type(unwrapped(fn)).support):
        return identity_transform
    return biject_to(fn.support)
