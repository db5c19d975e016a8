"""What serves the built-in drift model alone: tuning, pooling, channels, groups and checks."""
