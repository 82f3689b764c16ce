"""The versions of the package, of what it stores, and of what it prints."""

VERSION = "1.2.0"

# Written into every store, table and ledger. It changes only together with a tested migration.
FORMAT_VERSION = 3

# Of reports, and of what --json prints. Keys may be added to those without a new version.
JSON_VERSION = 1
