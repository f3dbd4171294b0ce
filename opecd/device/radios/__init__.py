"""Switching links on demand on and off."""
