"""The native loops as kernels for NVIDIA's GPUs, with one thread for each clone."""
