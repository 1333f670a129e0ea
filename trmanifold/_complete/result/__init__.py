"""What `complete` returns, and its file."""
