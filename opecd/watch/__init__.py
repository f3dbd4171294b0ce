"""Files on this device: turning watched folders into uploads, reading them, letting them go."""
