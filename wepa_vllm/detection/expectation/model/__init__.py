"""From tokens to a language model's view of them."""
