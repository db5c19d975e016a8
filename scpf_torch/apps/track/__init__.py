"""The track model's settings and their estimates."""
