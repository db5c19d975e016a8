"""The registration model's settings, radars, and post-processing."""
