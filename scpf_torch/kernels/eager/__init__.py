"""The torch back end: differentiable, and in fixed shapes for a device."""
