"""Samples the time that asyncio's tasks spend suspended. They are no threads, so the kernel sees none of it."""
