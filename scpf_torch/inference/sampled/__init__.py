"""Proposals for the sample sites that particles carry."""
