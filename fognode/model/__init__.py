"""A site's private model: its values, its queue, its power draw, and the cost of a load."""
