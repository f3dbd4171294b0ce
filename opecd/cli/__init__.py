"""The commands and their output. Slow modules are imported only by the command that needs them."""
