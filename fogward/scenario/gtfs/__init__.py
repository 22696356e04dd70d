"""Where a GTFS timetable puts its vehicles."""
