"""Minimises the quadratic model at one iterate."""
