"""Forms as numbers, vectors and matrices, which are assembled again only when an input changes."""
