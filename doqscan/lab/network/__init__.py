"""The lab's sealed network, with its delay and loss."""
