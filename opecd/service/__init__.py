"""The daemon's process: signals, the control socket, hooks, metrics and heartbeats."""
