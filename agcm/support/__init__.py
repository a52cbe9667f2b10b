"""What every other folder uses: wording, limits, checks of arguments, and linear algebra."""
