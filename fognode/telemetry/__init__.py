"""What a site shows of itself: metrics, logs, the access log and the forecast."""
