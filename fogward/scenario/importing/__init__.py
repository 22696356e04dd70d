"""From a published list of sites, and perhaps a timetable, to a scenario."""
