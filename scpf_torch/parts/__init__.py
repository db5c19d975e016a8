"""Ready parts for any model: fields of view, odometry and clutter profiles."""
