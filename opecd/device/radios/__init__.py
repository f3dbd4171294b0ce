"""Switches on-demand links on and off."""
