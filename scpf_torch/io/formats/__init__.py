"""A file for each format or tool."""
