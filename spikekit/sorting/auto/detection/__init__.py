"""Find the events in a whitened block, in the noise as it is at the time."""
