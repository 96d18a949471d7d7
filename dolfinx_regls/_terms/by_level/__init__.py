"""Terms and their rows, taken one level at a time."""
