"""What amplifiers and their software write: ``signal`` on (time, channel)."""
