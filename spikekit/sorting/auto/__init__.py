"""The default method. `method` is its entry, so that its parts can be imported without its kernels."""
