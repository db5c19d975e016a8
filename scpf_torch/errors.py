"""The errors that a user can mend. This module imports nothing heavy, so the CLI starts fast."""


class InputError(ValueError):
    """A mistake in a file, a setting or a model. The message names the cause."""
