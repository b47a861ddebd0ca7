"""Pure functions on arrays that several subjects use: noise, steps, trends and seasons."""
