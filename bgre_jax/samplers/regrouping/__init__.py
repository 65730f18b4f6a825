"""The moves that split a group in two, or merge two into one."""
