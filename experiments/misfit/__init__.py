"""Break each model in many ways, and count how often a wrong answer comes without a warning."""
