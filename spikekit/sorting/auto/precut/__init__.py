"""The parts of the default method that only pre-cut spikes need."""
