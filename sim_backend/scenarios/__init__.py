"""What a device's links and files do over time: built in, from a file, or from a trace."""
