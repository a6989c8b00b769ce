"""Commands that read the inventory, or fill it from files."""
