"""Simulation-based calibration of `infer` with no options, on models of many kinds."""
