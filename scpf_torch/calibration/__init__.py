"""The differentiable likelihood of a whole recording, and fitting settings by it."""
