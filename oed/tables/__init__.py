"""Tables of numbers and names, as people save them."""
