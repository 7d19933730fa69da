"""The TOML config: checked whole before anything is computed."""
