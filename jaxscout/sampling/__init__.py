"""The front door: `sample`, its run loop, checkpoints and progress."""
