"""`scpf run` on any number of inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from scpf_torch.cli.console import complain, doing, say
from scpf_torch.cli.problem import Request
from scpf_torch.cli.run import Policy, run_one
from scpf_torch.errors import InputError
from scpf_torch.evaluation.jobs import Failure, run_jobs


def run_all(
    request: Request,
    inputs: Sequence[Path],
    out: Path,
    policy: Policy,
    workers: int | None = None,
    scheduler: str | None = None,
) -> int:
    """Run each input, and return the exit status. One that fails does not stop the others."""
    # A cluster's workers check the device themselves: the client need not have a GPU.
    here = {k: x for k, x in request.options.items() if k != "device" or scheduler is None}
    problem = replace(request, options=here).load()
    if len(inputs) == 1 and scheduler is None:
        return run_one(problem, inputs[0], out, policy)
    folders = folders_for(inputs, out)
    for folder in folders.values():
        policy.check(folder, batch=True)
    jobs = {
        str(path): {
            "request": replace(request, kind=None),
            "path": path.absolute(),
            "folder": folder.absolute(),
            # The folders were checked, so a job that a cluster starts again may pick up its work.
            "policy": replace(policy, resume=policy.resume or not policy.overwrite),
        }
        for path, folder in folders.items()
    }

    waiting = set(jobs)

    def report(key: str, failure: Failure | None) -> None:
        waiting.discard(key)
        doing(f"Running: {len(waiting)} of {len(jobs)} inputs are left")
        if failure is None:
            say(f"{key}: results in {folders[Path(key)]}")
        else:
            complain(f"error: {key}: {failure.message}")

    say(f"Running {len(jobs)} inputs on {scheduler or 'the local cores'}")
    doing(f"Running {len(jobs)} inputs")
    try:
        outcome = run_jobs(_job, jobs, workers=workers, scheduler=scheduler, on_finish=report)
    except KeyboardInterrupt:
        say("Stopped. Add --resume to continue.")
        raise
    for key, (_, lines) in outcome.results.items():
        say("\n".join(["", f"== {key}", *lines]))
    if not outcome.failures:
        return max(status for status, _ in outcome.results.values())
    say(f"\n{len(outcome.failures)} of {len(jobs)} failed; --resume runs only what is missing")
    return 2 if all(failure.bad_input for failure in outcome.failures.values()) else 1


def folders_for(inputs: Sequence[Path], out: Path) -> dict[Path, Path]:
    """The folder of each input: DIR itself for one, and DIR/<stem> for several."""
    if len(inputs) == 1:
        return {inputs[0]: out}
    owners: dict[str, Path] = {}
    for path in inputs:
        if not path.stem.strip("."):
            raise InputError(f"the input {path} has no name to give its folder; rename it")
        if (stem := path.stem.casefold()) in owners:
            raise InputError(
                f"{owners[stem]} and {path} would share the folder {out / path.stem}; "
                "rename one, or run them apart"
            )
        owners[stem] = path
    return {path: out / path.stem for path in inputs}


def _job(
    seed: int, request: Request, path: Path, folder: Path, policy: Policy
) -> tuple[int, list[str]]:
    """A run's status and output. It uses `--seed`, not the job's, to match a run on its own."""
    lines: list[str] = []
    return run_one(request.load(), path, folder, policy, lines.append), lines
