"""Files become frames: `read_table`, and a reader for each format."""
