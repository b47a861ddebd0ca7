"""The HTTP server, which takes what agents push."""
