"""Simulation, error measures, the known-association bound, and running many jobs."""
