"""The Mozilla study's online methods. Each is a detector, and can also watch values as they come."""
