"""From finished results to a paper's ratios and tables."""
