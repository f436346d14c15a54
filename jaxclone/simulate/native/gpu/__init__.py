"""The native loops as kernels for NVIDIA's GPUs, with one thread for each clone.

A GPU pays for each *kernel*, which here means one launch of its threads. It also waits for the host
at each test of a loop whose length is not fixed. A native loop that is traced with one lane is a
kernel that runs a whole interval. LLVM writes it as *PTX*, NVIDIA's portable assembly language, and
the driver compiles that for the card. In float64 a kernel makes the very jumps of the CPU's loop.

Stored clones stay rows, as the array program and the checkpoints have them. A thread reads its row
once in an interval, and its scratch is interleaved with its neighbours'.
"""
