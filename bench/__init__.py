"""Speed and memory, as ratios to peers on the same input and cores in the same run."""
