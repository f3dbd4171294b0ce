"""The values that all parts share. Nothing here has a clock, a socket or a disk."""
