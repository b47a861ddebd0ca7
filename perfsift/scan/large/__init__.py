"""The steps that read stacks, for a service whose stacks do not fit in memory: a task for each part of the store."""
