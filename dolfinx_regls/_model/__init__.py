"""What the user writes, checked as it is written."""
