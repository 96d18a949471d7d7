"""The finite elements of a Matérn field: its nodes, its lengths and its operator."""
