"""Estimates that use the whole recording, made after the filter has passed over it."""
