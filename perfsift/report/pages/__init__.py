"""What the pages and their API say, beyond what a report has."""
