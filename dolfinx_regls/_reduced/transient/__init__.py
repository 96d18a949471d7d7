"""The reduced problem over many steps, of which only some may be in memory."""
