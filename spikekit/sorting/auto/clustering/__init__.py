"""Split spikes into clusters."""
