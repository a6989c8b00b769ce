"""Reads rows of cells, and judges from a whole column how far its entries reach."""
