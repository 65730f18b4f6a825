"""What parts, priors on partitions and samplers share: the state, the target and the row."""
