"""Powering a server down and up as the plan asks."""
