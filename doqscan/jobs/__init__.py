"""Work that joins the scanner, the verifier and the inventory."""
