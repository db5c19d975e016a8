"""Pictures of a run: Matplotlib figures, the HTML page and TensorBoard."""
