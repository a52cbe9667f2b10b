R was not found.
