"""A process that has run a model on several threads can still fork."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

SCRIPT = """
import multiprocessing

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf
from tests.scenes import Walk

torch.set_num_threads(2)
scans = scpf.simulate(Walk(), 3).scans


def evidence(seed):
    torch.ones(1_000_000).exp()  # large enough for torch to share among its threads
    return scpf.infer(Walk(), scans, method="bootstrap", particles=20, seed=seed).log_evidence


class Still(Walk):
    initial, transition = scpf.Model.initial, scpf.Model.transition

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(0.1), self.detection, self.clutter)


def model():
    still = Still(detection=pyro.sample("detection", dist.Beta(5.0, 2.0)))
    pyro.factor("scans", scpf.log_likelihood(still, scans[:2]))


here = [evidence(seed) for seed in range(2)]
with multiprocessing.get_context("fork").Pool(2) as pool:
    torch.testing.assert_close(pool.map(evidence, range(2)), here)
assert torch.get_num_threads() == 2

multiprocessing.cpu_count = torch.multiprocessing.cpu_count = lambda: 3  # Pyro keeps a core free
kernel = pyro.infer.NUTS(model, max_tree_depth=1)
mcmc = pyro.infer.MCMC(kernel, 2, 0, num_chains=2, mp_context="fork", disable_progbar=True)
assert type(mcmc.sampler).__name__ == "_MultiSampler"
mcmc.run()
assert mcmc.get_samples(group_by_chain=True)["detection"].shape == (2, 2)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_a_pool_and_two_chains_work_after_a_run():
    threads = {f"{name}_NUM_THREADS": "2" for name in ("OMP", "NUMBA")}
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parents[1],
        env=os.environ | threads | {"OMP_WAIT_POLICY": "passive"},
        start_new_session=True,
    ) as script:
        try:
            assert script.wait(timeout=400) == 0  # the fault is a hang
        finally:
            with suppress(ProcessLookupError):
                os.killpg(script.pid, signal.SIGKILL)
