"""The versions of the package and of what it stores."""

VERSION = "1.0.0"

# Written into every store, table and ledger. It changes only together with a tested migration.
FORMAT_VERSION = 1
