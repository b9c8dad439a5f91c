"""What `minimize` and `solve` share: results, limits, progress, saving and ranks."""
