"""SFTP, over OpenSSH's client or paramiko."""
