"""The torch back end: differentiable, and at home on any device."""
