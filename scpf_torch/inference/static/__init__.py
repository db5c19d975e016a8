"""MCMC rejuvenation of the static parameters that particles carry."""
