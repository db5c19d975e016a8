"""Filtering: the posterior of the parent and the objects, one scan after another."""
