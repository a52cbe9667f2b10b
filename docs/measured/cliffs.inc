Not measured.
