"""Bridges to other libraries, each imported only when it is used. `jaxscout` exports the entry points."""
