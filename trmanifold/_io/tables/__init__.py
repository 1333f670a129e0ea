"""Tables, from text or from a DataFrame."""
