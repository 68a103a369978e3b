"""The sorter: one file per step, and one per method."""
