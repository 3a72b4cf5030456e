"""Where is the signal: in the band, and in each pixel?"""
