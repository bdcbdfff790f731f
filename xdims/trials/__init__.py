"""From a session's clock to (trial, time, …)."""
