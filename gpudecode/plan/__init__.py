"""From sources to tasks: scan what is new, grow the layout, and compare what was delivered with what is stored."""
