"""The filter over the objects, given the parent: pure functions, with no Pyro and no I/O."""
