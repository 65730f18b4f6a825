"""What parts, priors on partitions and samplers share: state, target and likelihood."""
