"""How wrong the fills may be."""
