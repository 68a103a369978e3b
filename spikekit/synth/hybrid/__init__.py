"""Known spikes added to a real recording, or to its pre-cut spikes."""
