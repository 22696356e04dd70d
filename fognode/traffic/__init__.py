"""What a site's users got, and what routing is expected to give them."""
