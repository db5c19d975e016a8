"""The slam model's settings, motion of passers-by, and post-processing."""
