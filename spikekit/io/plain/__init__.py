"""Formats that belong to no acquisition system: raw binary, arrays in files, and text columns."""
