"""What an output holds and lacks: the ledger, its blocks, and the tasks that follow from them."""
