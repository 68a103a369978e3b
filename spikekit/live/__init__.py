"""Sorting while the rig records: the sorter, its sources, and the session that joins them to a result folder."""
