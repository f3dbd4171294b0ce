"""Getting a file to a destination, with a module or a folder for each protocol."""
