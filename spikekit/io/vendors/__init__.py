"""One module for each vendor whose files Neo misreads, refuses, or reads without their groups or clock."""
