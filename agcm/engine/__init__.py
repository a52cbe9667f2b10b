"""Arrays become estimates. Nothing here knows a formula, a Design or a label of pandas."""
