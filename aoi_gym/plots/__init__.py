"""The charts that the commands save. They use no window and leave pyplot's state alone."""
