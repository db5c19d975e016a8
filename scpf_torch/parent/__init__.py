"""Inference of the parent: the Pyro model, its engines, smoothing and fitting."""
