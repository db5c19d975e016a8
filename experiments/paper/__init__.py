"""The experiments of Schlangen, Clark and Delande. Run `python -m experiments.paper --help`."""
