"""Plans what an output lacks, and carries it out as tasks that each own whole objects."""
