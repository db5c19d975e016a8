"""Ready parts for models: shared settings, fields of view, odometry and clutter profiles."""
