"""A compiled filter step with its hand-written gradient."""
