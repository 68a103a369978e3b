"""Explaining whitened traces as a sum of templates."""
