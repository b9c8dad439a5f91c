"""One conversion from any form of matrix to one value."""
