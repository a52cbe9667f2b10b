"""A Panel, a formula and degrees become a Design. All use of patsy is here."""
