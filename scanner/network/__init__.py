"""Routes, sockets and batches: how packets reach the kernel and come back."""
