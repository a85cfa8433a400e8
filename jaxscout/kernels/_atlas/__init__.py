"""The frozen atlas: its charts, its moves, a sweep of many chains, and the kernel for one."""
