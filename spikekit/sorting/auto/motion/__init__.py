"""How the electrode moves and the waveforms drift."""
