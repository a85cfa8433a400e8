"""The frozen ladder: its reference, its local moves, a sweep of many ladders, and the kernel for one."""
