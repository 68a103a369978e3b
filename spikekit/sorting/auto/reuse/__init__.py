"""Sort new data with the model that a result stores, under the units of that result."""
