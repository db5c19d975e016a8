"""What serves one built-in model alone, a package each."""
