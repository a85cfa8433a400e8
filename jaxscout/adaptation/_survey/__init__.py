"""Where modes are found: scouts start, climb, and leave a Gaussian at each new peak."""
