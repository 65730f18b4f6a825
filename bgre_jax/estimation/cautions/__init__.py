"""Notes that say when something other than the bulk of the data decides a result."""
