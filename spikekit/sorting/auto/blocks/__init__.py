"""What happens to every block: high-pass, whitening, detection and alignment."""
