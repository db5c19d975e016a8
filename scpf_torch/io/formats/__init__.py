"""A module for each file format. `registry.FORMATS` lists them."""
