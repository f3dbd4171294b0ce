#!/bin/sh
# ssh runs this when it needs a password or a key's passphrase. The file is in memory.
exec cat "$OPECD_PASSWORD_FILE"
