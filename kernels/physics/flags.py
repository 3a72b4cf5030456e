"""The bits of the `flags` map."""

UNOBSERVED = 1
UNDETECTED = 2
TAU_UNCONSTRAINED = 4  # the optically thin limit is used
LOWER_LIMIT = 8  # N is a lower limit
NO_SOLUTION = 16
AT_BOUND = 32  # or at the edge of the model grid
POOR_FIT = 64
BLANK_CHANNELS = 128  # in the window, or a spike is left out
TEMPERATURE_ASSUMED = 256  # since it could not be measured
SECOND_COMPONENT = 512  # the data want a second velocity component
MASER = 1024  # a line is inverted in the best model
PARAMETER_FREE = 2048  # the data leave a parameter unconstrained
BORROWED = 4096  # a temperature is determined mostly by the neighbours or the prior
SIGNAL_LEFT_OUT = 8192  # there is signal near the line that N leaves out
CONTRADICTED = 16384  # the data contradict an assumption of the method

# A solver passes over a pixel with any of these.
SKIPPED = UNOBSERVED | UNDETECTED | NO_SOLUTION
