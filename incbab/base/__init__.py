"""Small tools that every package may import. They know nothing of networks or properties."""
