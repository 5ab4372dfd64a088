"""The native code of the event engines: what it depends on, how it is written and compiled."""
