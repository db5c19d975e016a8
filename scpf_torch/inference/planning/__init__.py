"""Choosing how to treat each of a model's sample sites, by trying the model on a few scans."""
