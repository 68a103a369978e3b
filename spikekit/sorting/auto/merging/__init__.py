"""Join the clusters that are one cell."""
