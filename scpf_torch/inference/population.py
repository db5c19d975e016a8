"""The state that a method carries from scan to scan: weighted particles, in groups."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from scpf_torch.core.columns import Arrays, nest, part
from scpf_torch.core.logspace import LOG_ZERO
from scpf_torch.core.tensors import identity
from scpf_torch.inference import history as histories
from scpf_torch.inference.history import Log
from scpf_torch.inference.smc import selected


class Population(NamedTuple):
    """N particles in G groups of equal size. Those of a group share their static parameters.

    A step returns a new population, and leaves the old one as it was.

    Attributes:
        entries: (N, ...) the program's state: each particle's parent and daughter, by name.
        log_weights: (N,) normalised.
        log_evidence: The log density of all scans so far.
        group_size: N / G.
        earlier: (G,) each group's log likelihood of the scans before the last.
        latest: (G,) that of the last scan.
        history: What smoothing needs of each scan so far, if it is kept.
        replayed: The number of scans that Metropolis moves have replayed, out of their budget.
    """

    entries: Mapping[str, Tensor]
    log_weights: Tensor
    log_evidence: float
    group_size: int
    earlier: Tensor
    latest: Tensor
    history: Log | None
    replayed: int = 0

    @property
    def size(self) -> int:
        """N."""
        return len(self.log_weights)

    @property
    def group_weights(self) -> Tensor:
        """(G,) the log of each group's weight."""
        return self.log_weights.view(-1, self.group_size).logsumexp(1)

    def select(self, index: Tensor, log_weights: Tensor) -> Population:
        """The particles at `index` (N',), which may be more or fewer, with these weights (N',)."""
        return self._replace(entries=selected(self.entries, index), log_weights=log_weights)

    def members(self, groups: Tensor) -> Tensor:
        """(G' group_size,) the places of the particles of these groups (G',)."""
        return (groups[:, None] * self.group_size + torch.arange(self.group_size)).flatten()

    def regrouped(self, groups: Tensor, *others: Population) -> Population:
        """These groups (G',), with equal weights. Their numbers count on through the `others`."""
        everyone, size, index = [self, *others], self.group_size, self.members(groups)
        weights = torch.cat([each.log_weights for each in everyone]).view(-1, size)[groups]
        history = None
        if self.history is not None:
            rows = [each.history.rows for each in everyone if each.history is not None]
            history = Log.of(histories.regroup(rows, index.cpu().numpy(), size))
        return self._replace(
            entries={k: x[index] for k, x in joined_entries([x.entries for x in everyone]).items()},
            log_weights=weights.log_softmax(1).flatten() - math.log(len(groups)),
            earlier=torch.cat([each.earlier for each in everyone])[groups],
            latest=torch.cat([each.latest for each in everyone])[groups],
            history=history,
        )

    def arrays(self) -> Arrays:
        """Plain arrays for a checkpoint."""
        own = {name: getattr(self, name) for name in ("log_weights", "earlier", "latest")}
        totals = {name: np.array(getattr(self, name)) for name in ("log_evidence", "replayed")}
        history = histories.pack([] if self.history is None else self.history.rows)
        return _on_host(own) | totals | nest(particles=_on_host(self.entries), history=history)

    def restored(self, arrays: Arrays) -> Population:
        """The population that gave these `arrays`, in a run that began with this one."""

        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(np.ascontiguousarray(values), device=self.log_weights.device)

        entries = {name: tensor(x) for name, x in part(arrays, "particles").items()}
        if lacking := self.entries.keys() - entries.keys():
            raise KeyError(min(lacking))
        kept = self.history is not None
        return self._replace(
            entries=entries,
            log_weights=tensor(arrays["log_weights"]),
            log_evidence=float(arrays["log_evidence"]),
            earlier=tensor(arrays["earlier"]),
            latest=tensor(arrays["latest"]),
            history=Log.of(histories.unpack(part(arrays, "history"))) if kept else None,
            replayed=int(arrays.get("replayed", 0)),
        )


def _on_host(tensors: Mapping[str, Tensor]) -> Arrays:
    return {name: x.numpy(force=True) for name, x in tensors.items()}


def joined_entries(states: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """The particles of several states of one program, as one state."""
    return {name: _joined(name, [state[name] for state in states]) for name in states[0]}


def _joined(name: str, tensors: Sequence[Tensor]) -> Tensor:
    """One entry of several states, each padded to the most components or counts of any."""
    if tensors[0].dim() < 2:
        return torch.cat(list(tensors))
    width, padded = max(x.shape[1] for x in tensors), []
    for tensor in tensors:
        own, fill = tensor.shape[1], LOG_ZERO if name.endswith("log_probs") else 0
        padded.append(pad(tensor, (0, 0) * (tensor.dim() - 2) + (0, width - own), value=fill))
        if name.endswith("covariances"):
            padded[-1][:, own:] = identity(tensor.shape[-1], tensor)
    return torch.cat(padded)
