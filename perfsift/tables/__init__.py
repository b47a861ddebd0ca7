"""The one reader of people's tables: their header, numbers and times."""
