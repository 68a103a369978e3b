"""The patented method: a file for each step, and `method`, which calls them in turn."""
