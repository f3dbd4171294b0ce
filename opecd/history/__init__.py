"""Writing the log, and telling from it why each file waited."""
