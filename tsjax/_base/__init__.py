"""What every folder uses: checks, errors, units, arrays and words."""
