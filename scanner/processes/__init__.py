"""The senders and the receiver of a scan, and what they share."""
