"""The completion problem: its cost, and where to start."""
