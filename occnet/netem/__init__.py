"""A link's impairments in user space: netem specs, capacity traces, schedules and their records."""
