"""What a fitted step says of itself."""
