"""From a TOML file to a control problem."""
