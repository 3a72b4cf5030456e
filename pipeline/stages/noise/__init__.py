"""What is the noise, and what lies under the line?"""
