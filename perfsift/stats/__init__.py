"""Pure functions on arrays that several subjects use: noise, steps and trends."""
