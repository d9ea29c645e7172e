"""The response of an oscillator to a stimulus that ends."""
