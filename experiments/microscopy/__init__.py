"""Drift correction on real recordings, beside the tools that microscopists use."""
