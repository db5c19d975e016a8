"""Reading detections, and writing results and checkpoints."""
