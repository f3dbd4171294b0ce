"""The simulated clock, links, battery and server."""
