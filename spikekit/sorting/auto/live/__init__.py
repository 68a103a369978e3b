"""Sort a stream with a stored model, as it comes."""
