"""From the estimates of many groups to what they share, and to each one's best guess."""
