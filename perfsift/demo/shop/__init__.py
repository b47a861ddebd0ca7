"""A small shop: search, product pages, carts, checkout and sales reports."""
