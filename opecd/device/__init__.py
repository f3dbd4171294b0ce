"""Reads the real device's links, battery and clocks, and switches its radios."""
