"""The terms that stand for constraints while a problem is solved."""
