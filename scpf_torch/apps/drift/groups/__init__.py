"""Recordings whose objects form groups that move differently, of which one shows the drift."""
