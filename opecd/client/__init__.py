"""The one way to queue and follow uploads, for programs and for the commands."""
