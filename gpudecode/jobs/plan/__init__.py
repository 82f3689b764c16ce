"""From sources to a plan: scan what is new, grow the layout, and bring the ledger up to date."""
