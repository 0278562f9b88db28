"""Tables, transactions and the audit log, on SQLite or Postgres."""
