"""The front door. `sample`, `Result` and `Mode` are exported by `jaxscout`."""
