"""What a pixel's fit learns from those around it."""
