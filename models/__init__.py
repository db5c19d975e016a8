"""The built-in models. Each file is also an example to copy."""
