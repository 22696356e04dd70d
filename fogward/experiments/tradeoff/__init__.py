"""The curve of response time against energy or price."""
