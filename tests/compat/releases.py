"""What each release recorded of itself. Both call themselves version 0.1.0."""

import json
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = {name: json.loads((HERE / f"{name}.json").read_text()) for name in ("first", "second")}


def each_of(part):
    """(release, key) for each entry in this part of each record."""
    return [(release, key) for release, record in RELEASES.items() for key in record[part]]
