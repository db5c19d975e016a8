"""Stated limits, each well above real use, so that a mistake is refused before it costs hours.

They are read at the moment of the check: a program that needs more may assign a larger value.
"""

MAX_DETECTIONS_IN_SCAN = 100_000
"""A crowded localisation frame holds a few thousand. More suggests a wrong frame column."""

MAX_SCANS = 5_000_000
"""Scans in a recording, and so the span of its frames. Long movies have a few 100,000."""

MAX_COMPONENTS = 1_000_000
"""The largest `max_components`: ten to each detection of the most crowded scan."""

MAX_COUNT = 200_000
"""The highest count in a law that is held as a table, as by CPHD, or that is drawn from."""

MAX_MEMORY: float | None = None
"""The bytes that a run may be estimated to take. None stands for all that the device has."""
