"""Profiles the configured services continuously. Start reading at `main_loop`."""
