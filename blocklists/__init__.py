"""Address sets, the reader of address lists, and the gate that every packet passes."""
