"""What the user asks for: the options, parsed once into typed values."""
