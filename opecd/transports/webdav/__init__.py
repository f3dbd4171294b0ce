"""WebDAV, with Nextcloud's chunks."""
