"""Stands in for Hunter and Apache Otava: their settings, sources, output and messages."""
