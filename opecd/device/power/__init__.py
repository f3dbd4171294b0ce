"""The battery's charge, and what the radios draw from it."""
