"""What is kept on disk: saved state, the outbox, and the TOML that people edit."""
