"""`report.html`: one self-contained file, with no scripts and no network requests."""

from __future__ import annotations

import json
from base64 import b64encode
from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from scpf_torch.checks.table import check_rows
from scpf_torch.model.options import Options

if TYPE_CHECKING:
    from scpf_torch.report.figures import Section

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin-bottom: .2em }
h2 { font-size: 1.15em; margin: 1.6em 0 .2em; border-bottom: 1px solid #ddd }
p { color: #555; margin: .3em 0; white-space: pre-wrap }
img { max-width: 100% }
pre { white-space: pre-wrap; font-size: 13px }
li { background: #fff4dc; border-left: 4px solid #e6a100; margin: .4em 0; padding: .4em .8em }
table { border-collapse: collapse; font-size: 13px; width: 100% }
td, th { border-bottom: 1px solid #eee; padding: .25em .6em; text-align: left; vertical-align: top }
td:not(:last-child), th { white-space: nowrap }
.failed { background: #fff4dc }
ul { list-style: none; padding: 0 }
dl { columns: 20em; font: 13px/1.6 ui-monospace, monospace }
dl div { display: flex; justify-content: space-between; gap: 1em; break-inside: avoid;
  border-bottom: 1px solid #f0f0f0 }
dt { color: #555; flex: none }
dd { margin: 0 }
</style>"""


def page(
    summary: Mapping[str, Any],
    pictures: Iterable[tuple[Section, bytes]],
    checks: pd.DataFrame | None = None,
) -> str:
    """The page of a run, from its summary, each section's PNG and its checks. Text is escaped."""
    source = summary.get("input", {})
    title = escape(" on ".join(filter(None, [summary["model"], source.get("name")])) or "Result")
    parts = [_HEAD, f"<title>{title}</title>", f"<h1>{title}</h1>"]
    parts.append(f"<p>{escape(_headline(summary))}</p><h2>Warnings</h2>")
    items = "".join(f"<li>{escape(warning)}</li>" for warning in summary["warnings"])
    parts.append(f"<ul>{items}</ul>" if items else "<p>None.</p>")
    for section, png in pictures:
        parts.append(f"<h2>{escape(section.title)}</h2><p>{escape(section.caption)}</p>")
        data = b64encode(png).decode()
        parts.append(f'<img alt="{escape(section.title)}" src="data:image/png;base64,{data}">')
    if checks is not None and len(checks):
        parts.append(_checks(checks))
    rows = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(show(value))}</dd></div>"
        for name, value in summary["settings"].items()
        if value is not None
    )
    parts.append(f"<h2>Settings</h2><dl>{rows}</dl>")
    if source:
        parts.append(f"<h2>Input</h2><pre>{escape(source['description'])}</pre>")
    return "\n".join([*parts, f"<p>scpf-torch {escape(summary['version'])}</p></html>\n"])


def _checks(checks: pd.DataFrame) -> str:
    """The table of checks, with those that failed first."""
    rows = "".join(
        f"<tr{'' if row.passed else ' class=failed'}><td>{escape(row.check)}"
        f"<td>{'passed' if row.passed else 'failed'}<td>{row.value:.3g}<td>{row.limit:.3g}"
        f"<td>{escape(row.message or row.where)}"
        for row in sorted(check_rows(checks), key=lambda row: row.passed)
    )
    return (
        f"<h2>Checks</h2><p>{checks['passed'].sum()} of {len(checks)} passed. A value beyond its "
        "limit passes if chance could have put it there.</p>"
        f"<table><tr><th>check<th>result<th>value<th>limit<th>finding{rows}</table>"
    )


def _headline(summary: Mapping[str, Any]) -> str:
    evidence = summary["log_evidence"]
    return (
        f"Scans: {summary['scans']:,}. {describe_method(summary['settings'])}. "
        f"Estimator: {summary.get('estimator', 'filter')}. "
        f"Log evidence {'not finite' if evidence is None else format(evidence, ',.1f')}; "
        f"{1000 * summary['seconds_per_scan']:.3g} ms a scan."
    )


def describe_method(settings: Mapping[str, Any]) -> str:
    """The filter and the method, in words."""
    allowed = Options(method=settings["method"]).allowed
    # A method with a Gaussian part uses only as many particles as the model needs.
    particles = "" if allowed.gaussian else f", {settings['particles']} particles"
    return f"Filter {settings['filter']}, method {settings['method']}{particles}"


def show(value: Any) -> str:
    """A setting's value as text, with six significant digits to a number."""
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {show(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)
