"""Fogward."""
