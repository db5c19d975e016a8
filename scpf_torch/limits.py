"""Stated limits, each well above real use, so that a mistake is refused before it costs hours.

They are read at the moment of the check: a program that needs more may assign a larger value.
"""

MAX_DETECTIONS_IN_SCAN = 100_000
"""A crowded localisation frame holds a few thousand. More suggests a wrong frame column."""

MAX_SCANS = 5_000_000
"""Scans in a recording, and so the span of its frames. Long movies have a few 100,000."""
