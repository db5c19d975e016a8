"""Run the tests with every dependency at the lowest version that pyproject.toml allows.

python .ci/lowest.py FOLDER [--torch "PIP ARGUMENTS"] [PYTEST ARGUMENTS]
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lowest_versions() -> list[str]:
    """A pin for each library that a user installs. The tools of `dev` are left to pip."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = [
        *project["dependencies"],
        *(x for name in extras if name != "dev" for x in extras[name]),
    ]
    pins = []
    for requirement in wanted:
        found = re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement)
        if not found:
            sys.exit(f"{requirement} in pyproject.toml has no lower bound")
        pins.append(f"{found[1]}=={found[2]}")
    return pins


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path, help="where to make the environment")
    parser.add_argument("--torch", help="what to give pip for torch; by default its lower bound")
    given, for_pytest = parser.parse_known_args()
    folder, pins = given.folder.resolve(), lowest_versions()
    (torch,) = (pin for pin in pins if pin.startswith("torch=="))
    pins.remove(torch)
    python = folder / "bin" / "python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--prefer-binary"]
    # Two versions of Numba would keep replacing each other's cache beside the source.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba")}
    for command in (
        [sys.executable, "-m", "venv", folder],
        [*install, *(given.torch or torch).split()],
        [*install, *pins, "--editable", ".[dev]"],
        [python, "-m", "pytest", "--quiet", *for_pytest],
    ):
        if status := subprocess.run(command, cwd=ROOT, env=environment, check=False).returncode:
            sys.exit(status)


if __name__ == "__main__":
    main()
