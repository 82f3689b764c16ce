"""The record that is kept with an output: what was delivered, what is stored, and what is planned."""
