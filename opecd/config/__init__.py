"""Finds and validates the configuration file, and turns it into frozen dataclasses."""
