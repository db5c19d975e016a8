"""A whole step of "phd" or "pmb" and its adjoint, compiled when a gradient is first asked for.

One version serves every size of state and of measurement, so there is a single compilation.
"""
