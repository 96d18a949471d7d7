"""Does the symbolic work once for forms and expressions that differ only in their data."""
