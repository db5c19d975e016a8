"""The values that models are written in: mixtures, count laws, scans, motion, sensors, births."""
