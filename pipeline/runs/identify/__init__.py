"""`coldens identify`: from files and line lists to the source's velocity and the species that are present."""
