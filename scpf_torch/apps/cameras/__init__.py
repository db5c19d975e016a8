"""What serves the built-in model `cameras` alone."""
