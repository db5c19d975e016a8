"""MkDocs hooks, so that the same pages read well in the repository and as a site.

A link that leads nowhere is left as it is, for MkDocs to report.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

_ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_CODE_OR_LINK = re.compile(r"(?s)```.*?```|\]\((?!\w+:|/)([^)#\s]+)(#[^)]*)?\)")


class _Site:
    """The pages by their files in the repository, with those that links lead to added."""

    def __init__(self, files: Files, config: Any) -> None:
        self.files, self.config, self.docs = files, config, Path(config.docs_dir).resolve()
        self.root, self.pages = self.docs.parent, dict[Path, str]()
        self.at_root = {self.root / name: place for name, place in _ROOT_PAGES.items()}

    def page(self, path: Path) -> str:
        """The place on the site of a file or folder, which gets its page at the first call."""
        if path.is_relative_to(self.docs) and path.suffix not in (".md", ".ipynb"):
            return path.relative_to(self.docs).as_posix()
        if path not in self.pages:
            in_manual = path.is_relative_to(self.docs) or path in self.at_root
            self.pages[path] = place = self._place(path)
            if known := self.files.get_file_from_path(place):
                self.files.remove(known)
            text = _CODE_OR_LINK.sub(lambda found: self._link(found, path), self._text(path))
            level = InclusionLevel.INCLUDED if in_manual else InclusionLevel.NOT_IN_NAV
            self.files.append(File.generated(self.config, place, content=text, inclusion=level))
        return self.pages[path]

    def _place(self, path: Path) -> str:
        if path in self.at_root:
            return self.at_root[path]
        if path.is_relative_to(self.docs):
            return path.relative_to(self.docs).with_suffix(".md").as_posix()
        return f"source/{path.relative_to(self.root).as_posix()}.md".replace("/.", "/")

    def _text(self, path: Path) -> str:
        title = f"# `{path.relative_to(self.root).as_posix()}`\n\n"
        if path.is_dir():
            names = sorted(x.name for x in path.iterdir() if not x.name.startswith(("_", ".")))
            return title + "".join(f"- [{name}]({path.name}/{name})\n" for name in names)
        text = path.read_text(encoding="utf-8")
        if path.suffix == ".ipynb":
            cells = ((x["cell_type"], "".join(x["source"])) for x in json.loads(text)["cells"])
            return "\n\n".join(f"```python\n{x}\n```" if kind == "code" else x for kind, x in cells)
        return text if path.suffix == ".md" else f"{title}``````{path.suffix[1:]}\n{text}\n``````\n"

    def _link(self, found: re.Match[str], source: Path) -> str:
        is_prose = source.is_dir() or source.suffix in (".md", ".ipynb")
        target = (source.parent / found[1]).resolve() if found[1] and is_prose else None
        if target is None or not target.exists() or not target.is_relative_to(self.root):
            return found[0]
        if target == source and target.suffix == ".ipynb":  # the download of the notebook itself
            return found[0]
        way = os.path.relpath(self.page(target), Path(self.pages[source]).parent)
        return f"]({Path(way).as_posix()}{found[2] or ''})"


def on_files(files: Files, config: Any) -> Files:
    """Add the pages that stand outside docs/, the notebooks, and whatever any of them links to."""
    site = _Site(files, config)
    for path in (*site.at_root, *sorted(site.docs.rglob("*.md")), *site.docs.glob("*.ipynb")):
        if path.exists():
            site.page(path)
    return files
