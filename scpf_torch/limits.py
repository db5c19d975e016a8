"""Stated limits, each well above real use, so that a mistake is refused before it costs hours.

They are read at the moment of the check: a program that needs more may assign a larger value.
"""

MAX_DETECTIONS_IN_SCAN = 100_000
"""A crowded localisation frame holds a few thousand. More suggests a wrong frame column."""

MAX_SCANS = 5_000_000
"""Scans in a recording, and so the span of its frames. Long movies have a few 100,000."""

MAX_ROWS = 100_000_000
"""Rows in an input table. The largest localisation tables have a few tens of millions."""

MAX_EXPANSION = 200
"""How many times its own size a file may take once unpacked. Tables of measurements pack to no
less than about a tenth. Anything that unpacks to less than 64 MiB is accepted."""

MAX_COMPONENTS = 1_000_000
"""The largest `max_components`: ten to each detection of the most crowded scan."""

MAX_COUNT = 200_000
"""The highest count of a distribution that CPHD tabulates or that a simulation draws from."""

MAX_MEMORY: float | None = None
"""The bytes that a run may be estimated to take. None stands for all that the device has."""
