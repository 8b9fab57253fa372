"""The library: keys are checked, input is read, and arrays come out. Campaigns are built on it."""
