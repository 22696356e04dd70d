"""The page that shows a network: live from the coordinator, or as a report in one file."""
