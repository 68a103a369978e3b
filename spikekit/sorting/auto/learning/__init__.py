"""Learning the units from a bounded sample of spikes."""
