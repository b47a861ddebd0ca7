"""What all routes share: tokens, limits, refusals, replies and the server's own metrics."""
