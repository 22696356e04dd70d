"""Fogward, told nothing, against balancers that are told everything, on servers outside its model."""
