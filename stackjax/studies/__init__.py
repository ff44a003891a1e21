"""Questions asked of many solves: sensitivity, tuning and Monte-Carlo studies."""
