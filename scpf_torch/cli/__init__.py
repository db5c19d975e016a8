"""The `scpf` command."""
