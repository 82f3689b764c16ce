"""What the tests share: the corpus, ecCodes as the reference, and builders of input."""
