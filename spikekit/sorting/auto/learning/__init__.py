"""Learn templates from a sample of the traces."""
