"""For use from Python: arrays as inputs, the stages as lazy functions, and plots."""
