"""The packets that a scan sends, and how their replies are recognised."""
