"""The clutter model's proposal for a sudden change of rate."""
