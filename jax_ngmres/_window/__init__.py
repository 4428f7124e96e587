"""Past steps in a ring buffer, and the small matrices that recombine them."""
