"""The errors that a user can mend. This module imports nothing heavy, so the CLI starts fast."""

import re


class InputError(ValueError):
    """A mistake in a file, a setting or a model. The message names the cause."""

    def __init__(self, message: str) -> None:
        # Pyro raises an error anew as it leaves a trace, with a table of the sites appended.
        super().__init__(re.split(r"\n *Trace Shapes:", message)[0])
