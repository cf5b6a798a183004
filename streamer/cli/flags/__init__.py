"""The flags of each command. They import nothing slow, so that --help and a usage error come at once."""
