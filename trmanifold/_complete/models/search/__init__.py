"""The search for a ring's rank and penalties."""
