"""The steps before a method: identify the line, align the files, then find windows, noise and moments."""
