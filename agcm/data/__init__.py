"""A file or frame becomes a Panel: tidy arrays, and where each input row went."""
