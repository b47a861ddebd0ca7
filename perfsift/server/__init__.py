"""The HTTP server: pushes, the schedule, the API and the pages."""
