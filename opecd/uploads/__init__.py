"""The life of a source and its uploads, from intake to deletion."""
