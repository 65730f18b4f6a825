"""One partition: that which stands for a posterior, or that of k-means."""
