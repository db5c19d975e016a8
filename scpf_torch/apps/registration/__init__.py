"""The registration model's settings."""
