"""From a config to the tasks that map its tiles."""
