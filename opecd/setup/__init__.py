"""Setting a device up: pasted addresses, doctor's checks, and the installer."""
