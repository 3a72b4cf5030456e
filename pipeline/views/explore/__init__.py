"""`coldens explore`: a page on loopback that shows any pixel of one result."""
