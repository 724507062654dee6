"""Writing snapshot stores, and adding to them."""
