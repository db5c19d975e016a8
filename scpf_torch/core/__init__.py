"""The values that models are written in: mixtures, counts, scans, motion, sensors and births."""
