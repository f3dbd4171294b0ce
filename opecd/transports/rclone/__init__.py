"""rclone's remotes."""
