"""The site and the feed that visitors see. Both are made from the published files alone."""
