"""The machinery that several families of methods share. None of it is public."""
