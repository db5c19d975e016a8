"""Tools for a parent that shifts every detection alike: self-tuning and whole-recording fits."""
