"""Starts the tools, times them and prints the table. Only the standard library is used."""
