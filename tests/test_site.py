"""The site's hook, on a small repository of its own. `make docs` builds the real one."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def build(folder, link):
    for name in (".ci", "docs", "models"):
        (folder / name).mkdir()
    shutil.copy(ROOT / ".ci/pages.py", folder / ".ci")
    own = "nav: [index.md, page.md]\nplugins: []\ntheme: {name: mkdocs}\n"
    (folder / "mkdocs.yml").write_text("INHERIT: real.yml\n" + own)
    shutil.copy(ROOT / "mkdocs.yml", folder / "real.yml")
    (folder / "README.md").write_text("# Home\n\n[page](docs/page.md#a-part)\n")
    (folder / "docs/page.md").write_text(f"# Page\n\n## A part\n\n[link]({link})\n")
    (folder / "models/mine.py").write_text("distinctive = table['a'](missing)\n")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_a_linked_source_folder_gets_pages(tmp_path):
    assert build(tmp_path, "../models").returncode == 0
    assert 'href="source/models.html"' in (tmp_path / "out/site/page.html").read_text()
    assert "distinctive" in (tmp_path / "out/site/source/models/mine.py.html").read_text()


@pytest.mark.parametrize("link", ["../models/gone.py", "../README.md#gone"])
def test_a_broken_link_fails_the_build(tmp_path, link):
    built = build(tmp_path, link)
    assert (built.returncode, "gone" in built.stderr) == (1, True)
