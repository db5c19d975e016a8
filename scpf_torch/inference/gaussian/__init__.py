"""The Rao-Blackwellised filter, which holds sample sites in a Gaussian and draws none of them."""
