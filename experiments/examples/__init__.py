"""Short scripts that show one method on one model, and draw its figure."""
