"""The `scpf` command. Each command imports its own work, so that `--help` answers at once."""

import atexit
import gc
import os
import sys
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from scpf_torch import __version__
from scpf_torch.cli import flags
from scpf_torch.cli.console import HEARTBEAT, complain, say
from scpf_torch.errors import InputError

if TYPE_CHECKING:
    from scpf_torch.io.tables.options import ReadOptions

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _version(asked: bool) -> None:
    if asked:
        say(f"scpf-torch {__version__}")
        raise Exit


@app.callback()
def scpf(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate a sensor's drift, bias or pose, and the objects, from cluttered detections."""


@app.command()
def run(
    model: flags.Model,
    inputs: flags.Inputs,
    out: flags.Out,
    filter: flags.Filter = None,
    likelihood: flags.Likelihood = None,
    method: flags.Method = None,
    particles: flags.Particles = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    no_smooth: Annotated[
        bool, Option("--no-smooth", help="Give the filtered estimate, unsmoothed.")
    ] = False,
    resume: Annotated[bool, Option("--resume", help="Continue from DIR's checkpoint.")] = False,
    overwrite: flags.Overwrite = False,
    strict: Annotated[
        bool, Option("--strict", help="Exit with status 3 if a check of fit fails.")
    ] = False,
    every: Annotated[
        float | None,
        Option("--checkpoint-every", metavar="SECONDS", help="Time between saves. [default: 8]"),
    ] = None,
    config: flags.Config = None,
    assignments: flags.Set = None,
    column: flags.Column = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    pixel_size: flags.PixelSize = None,
    sweep: flags.Sweep = None,
    only: flags.Only = None,
    worksheet: flags.Worksheet = None,
    as_written: flags.AsWritten = False,
    keep_formulas: flags.KeepFormulas = False,
    workers: Annotated[
        int | None,
        Option(
            "--workers",
            metavar="N",
            min=1,
            help="Processes for several inputs. [default: the cores]",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Run a model on tables of detections."""
    _import_library()
    from scpf_torch.cli.batch import run_all
    from scpf_torch.cli.problem import Request
    from scpf_torch.cli.run import Policy

    request = Request.parse(
        model,
        config,
        assignments,
        column,
        _read_options(locals()),
        filter=filter,
        likelihood=likelihood,
        method=method,
        particles=particles,
        seed=seed,
        device=device,
        smooth=False if no_smooth else None,
    )
    policy = Policy(resume, overwrite, Policy.every if every is None else every, strict)
    raise Exit(run_all(request, inputs, out, policy, workers, scheduler))


@app.command()
def apply(
    run: Annotated[Path, Argument(metavar="RUN", help="The folder of a finished run.")],
    inputs: flags.Inputs,
    out: flags.Out,
    model: Annotated[
        str | None,
        Option("--model", metavar="FILE.py", help="The run's model, unless it is a built-in one."),
    ] = None,
    overwrite: flags.Overwrite = False,
    column: flags.Column = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    pixel_size: flags.PixelSize = None,
    sweep: flags.Sweep = None,
    only: flags.Only = None,
    worksheet: flags.Worksheet = None,
    as_written: flags.AsWritten = False,
    keep_formulas: flags.KeepFormulas = False,
) -> None:
    """Correct other files, such as another channel or the whole field, by a finished run."""
    _import_library()
    from scpf_torch.cli.apply import Run, apply_command

    reading = _read_options(locals())
    raise Exit(apply_command(Run.open(run, model, column, reading), inputs, out, overwrite))


@app.command()
def fit(
    model: flags.Model,
    input: Annotated[Path, Argument(metavar="INPUT", help="A table of detections.")],
    out: flags.Out,
    names: Annotated[
        list[str] | None,
        Option(
            "--fit",
            metavar="NAME",
            help="A setting to fit. [default: clutter_rate, detection and the sensor's noise]",
        ),
    ] = None,
    filter: Annotated[
        str | None,
        Option(
            "--filter",
            metavar="pmb|phd|so-phd|cphd",
            help="The filter whose likelihood is maximised. [default: pmb]",
        ),
    ] = None,
    method: flags.Method = None,
    particles: Annotated[
        int | None, Option("--particles", metavar="N", help="Parent particles. [default: 32]")
    ] = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    overwrite: flags.Overwrite = False,
    config: flags.Config = None,
    assignments: flags.Set = None,
    column: flags.Column = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    pixel_size: flags.PixelSize = None,
    sweep: flags.Sweep = None,
    only: flags.Only = None,
    worksheet: flags.Worksheet = None,
    as_written: flags.AsWritten = False,
) -> None:
    """Fit settings to a table of detections, starting from those of --config and --set."""
    _import_library()
    from scpf_torch.cli.fit import fit_command
    from scpf_torch.cli.problem import Request

    reading = _read_options(locals())
    request = Request.parse(model, config, assignments, column, reading)
    options = {"filter": filter, "method": method, "particles": particles}
    fit_command(request, input, out, names, overwrite, **options, seed=seed, device=device)


@app.command()
def simulate(
    model: flags.Model,
    out: flags.Out,
    scans: Annotated[int, Option("--scans", metavar="N", help="How many to draw.")] = 100,
    seed: flags.Seed = None,
    overwrite: flags.Overwrite = False,
    config: flags.Config = None,
    assignments: flags.Set = None,
) -> None:
    """Draw detections from a model, and keep the truth beside them."""
    _import_library()
    from scpf_torch.cli.problem import Request
    from scpf_torch.cli.simulate import simulate_command

    simulate_command(Request.parse(model, config, assignments, seed=seed), out, scans, overwrite)


@app.command()
def demo(
    out: flags.Out = Path("scpf-demo"), seed: flags.Seed = None, overwrite: flags.Overwrite = False
) -> None:
    """Simulate a drifting sensor, correct it, and print the error."""
    _import_library()
    from scpf_torch.cli.simulate import demo_command

    demo_command(out, seed, overwrite)


def _read_options(arguments: dict[str, Any]) -> "ReadOptions":
    """The reading flags among a command's arguments."""
    from scpf_torch.io.tables.options import ReadOptions

    names = [field.name for field in fields(ReadOptions) if field.name in arguments]
    return ReadOptions(**{name: arguments[name] for name in names})


def _import_library() -> None:
    """Import with the garbage collector off, which saves over a second: it would free nothing."""
    if "scpf_torch.api" not in sys.modules:
        # Long spinning of idle threads is slow on a busy machine, and none is on an idle one.
        if "OMP_WAIT_POLICY" not in os.environ:
            os.environ.setdefault("GOMP_SPINCOUNT", "10000")
        # NumPy's matrices are small here, and its idle threads would spin against the kernels'.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.disable()
        import_module("scpf_torch.api")
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)  # nor need Python search the rest for cycles as it exits


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake exits with status 2 and one message."""
    try:
        with HEARTBEAT:
            app(arguments, prog_name="scpf")
    except (InputError, OSError, MemoryError) as error:
        if os.environ.get("SCPF_TRACEBACK"):
            raise
        complain(f"error: {'out of memory' if isinstance(error, MemoryError) else error}")
        sys.exit(2)
