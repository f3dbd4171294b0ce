"""The daemon among other programs: systemd, the installer, the control socket, hooks, metrics."""
