"""Logs that are sent in parts, and followed through rotation."""
