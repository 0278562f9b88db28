"""Real parts for tests: a Postgres cluster, servers, and a small study to play on them."""
