"""The methods for concrete arrays. They are NumPy, and compile nothing."""
