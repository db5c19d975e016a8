"""The slam model's settings, keyframes, dynamics of landmarks, and post-processing."""
