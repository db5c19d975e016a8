"""A user's `Model`, its options, and the Pyro program and handlers that run it."""
