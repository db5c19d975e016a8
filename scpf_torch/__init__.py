"""Single-cluster PHD filters."""
