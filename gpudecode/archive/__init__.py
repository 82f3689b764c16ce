"""The ledger against the deliveries: what has arrived, what is stored, and the tasks that close the gap."""
