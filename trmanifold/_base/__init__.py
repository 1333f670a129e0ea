"""Arrays of any library, checks of input, and optional imports."""
