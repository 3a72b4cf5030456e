"""The methods, one in each file. `common/method.py` says what a method is, and loads it by name."""
