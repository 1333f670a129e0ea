"""Starts that look at the data, the race between them, and the order of the modes."""
