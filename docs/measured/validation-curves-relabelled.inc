(pending)
