"""Which line does a file hold?"""
