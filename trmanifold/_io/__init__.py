"""Reading and writing tensors and tables."""
