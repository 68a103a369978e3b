"""Filter and whiten traces, and cut waveforms out of them."""
