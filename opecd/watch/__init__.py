"""Watching folders: noticing changed files, queueing them, and deleting them once sent."""
